//! The program's resident memory that is not its heap, which no allocator changes.

use crate::heap_state::Totals;
use crate::input::{Metadata, PoolKind};

#[derive(Debug, Default)]
pub struct Outside(Vec<OutsideSample>);

#[derive(Debug, Clone, Copy, Default)]
pub struct OutsideSample {
    operations: u64,
    /// Whether a census gave `anonymous`.
    is_measured: bool,
    /// Static data, stacks and the program's own mappings.
    pub anonymous: u64,
    /// Code and mapped files.
    pub files: u64,
}

impl OutsideSample {
    pub fn total(&self) -> u64 {
        self.anonymous.saturating_add(self.files)
    }
}

impl Outside {
    /// The last sample that was taken before a further operation; zeroes without any.
    pub fn after(&self, operations: u64) -> OutsideSample {
        let taken = self.0.partition_point(|sample| sample.operations <= operations);
        self.0.get(taken.saturating_sub(1)).copied().unwrap_or_default()
    }

    /// `measured` is from a census. Without one, what exceeds the heap size is certainly outside the
    /// heap. Where the heap is not all resident that is too little, so the program is taken to keep
    /// what it had at its start.
    pub(super) fn note(&mut self, totals: &Totals, operations: u64, measured: Option<u64>) {
        let Some(rss) = totals.rss else { return };
        let at_start = self.0.first().map_or(0, |first| first.anonymous.min(rss.anonymous));
        let anonymous =
            measured.unwrap_or(rss.anonymous.saturating_sub(totals.heap()).max(at_start));
        let files = rss.total.saturating_sub(rss.anonymous);
        self.0.push(OutsideSample {
            operations,
            is_measured: measured.is_some(),
            anonymous,
            files,
        });
    }

    /// Between two censuses, the program is taken to have at least the lower of their figures. An
    /// estimate only adds to that where the heap's size is exact.
    pub(super) fn finish(mut self, meta: &Metadata) -> Outside {
        let is_exact = meta.pools.iter().all(|pool| pool.kind != PoolKind::Opaque);
        let mut before = None;
        for stretch in self.0.split_inclusive_mut(|sample| sample.is_measured) {
            let after = stretch.last().filter(|last| last.is_measured).map(|last| last.anonymous);
            if let Some(least) = before.map(|before: u64| before.min(after.unwrap_or(before))) {
                for sample in stretch.iter_mut().filter(|sample| !sample.is_measured) {
                    sample.anonymous = if is_exact { sample.anonymous.max(least) } else { least };
                }
            }
            before = after;
        }
        self
    }
}
