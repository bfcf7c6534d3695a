//! The sizes worth plotting.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;

use crate::measures::sizes::{self, Percentiles};

/// The plot keeps this many of the most frequent sizes, and this many of those with the most bytes.
const KEPT: usize = 2000;

#[derive(Debug, Clone, Serialize)]
pub struct Sizes {
    pub percentiles: Percentiles,
    pub sizes_covering_90: usize,
    /// Each size and its allocations, smallest first.
    pub counts: Vec<(u64, u64)>,
    pub sizes_left_out: usize,
}

impl Sizes {
    pub(super) fn new(mut all: sizes::Sizes) -> Sizes {
        all.sizes.sort_by_key(|entry| Reverse(entry.requests.bytes));
        let kept = [&all.by_count, &all.sizes].into_iter().flat_map(|it| it.iter().take(KEPT));
        let counts: BTreeMap<u64, u64> = kept.map(|it| (it.size, it.requests.count)).collect();
        Sizes {
            percentiles: all.percentiles,
            sizes_covering_90: all.sizes_covering_90,
            sizes_left_out: all.sizes.len() - counts.len(),
            counts: counts.into_iter().collect(),
        }
    }
}
