//! Which pages each cell stands for.

use std::cmp::Reverse;
use std::ops::Range;

use serde::Serialize;

use super::ranges::Used;
use crate::input::{Metadata, PoolKind};
use crate::measures::holes::has_layout;

/// One page to a cell for heaps up to 140 MiB.
pub const MAX_CELLS: usize = 36_000;
const MAX_BANDS: usize = 64;

#[derive(Debug, Clone, Serialize)]
pub struct Layout {
    /// A power of two.
    pub pages_per_cell: u64,
    pub cells: usize,
    pub bands: Vec<Band>,
    /// The smallest pools, if there are too many.
    pub pools_left_out: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum BandKind {
    /// It is known which of the empty pages belong to the heap.
    Arena,
    /// Blocks with a mapping each, drawn side by side and not at their addresses.
    Mapped,
    /// An empty page may or may not have been given back.
    Opaque,
}

/// One pool.
#[derive(Debug, Clone, Serialize)]
pub struct Band {
    #[serde(skip)]
    pub pool: u16,
    pub name: String,
    pub kind: BandKind,
    pub cells: Range<usize>,
    /// In address order.
    pub segments: Vec<Segment>,
}

/// Consecutive pages. The addresses between segments were never used.
#[derive(Debug, Clone, Serialize)]
pub struct Segment {
    pub first_page: u64,
    pub pages: u64,
    pub first_cell: usize,
    #[serde(skip)]
    pub(super) age: u64,
}

fn cell_count<'a>(ranges: impl IntoIterator<Item = &'a Used>, pages_per_cell: u64) -> u64 {
    let cells = |used: &Used| (used.pages.end - used.pages.start).div_ceil(pages_per_cell);
    ranges.into_iter().map(cells).sum()
}

impl Layout {
    /// Takes the ranges of each pool, by id.
    pub(super) fn new(meta: &Metadata, pools: impl Iterator<Item = Vec<Used>>) -> Layout {
        let mut pools: Vec<_> = (0..=u16::MAX).zip(pools).filter(|it| !it.1.is_empty()).collect();
        let pools_left_out = pools.len().saturating_sub(MAX_BANDS);
        pools.sort_by_key(|(_, ranges)| Reverse(cell_count(ranges, 1)));
        pools.truncate(MAX_BANDS);
        pools.sort_by_key(|&(id, _)| (meta.pool(id).kind == PoolKind::Mapped, id));

        let mut layout = Layout { pages_per_cell: 1, cells: 0, bands: Vec::new(), pools_left_out };
        let ranges = pools.iter().flat_map(|(_, ranges)| ranges);
        while cell_count(ranges.clone(), layout.pages_per_cell) > MAX_CELLS as u64 {
            layout.pages_per_cell *= 2;
        }
        for (id, ranges) in &pools {
            layout.add_band(*id, ranges, meta);
        }
        layout
    }

    fn add_band(&mut self, id: u16, ranges: &[Used], meta: &Metadata) {
        let (pool, start) = (meta.pool(id), self.cells);
        let segments = ranges.iter().map(|used| {
            let (first_page, first_cell) = (used.pages.start, self.cells);
            self.cells += cell_count([used], self.pages_per_cell) as usize;
            Segment { first_page, pages: used.pages.end - first_page, first_cell, age: used.age }
        });
        let segments = segments.collect();
        self.bands.push(Band {
            pool: id,
            name: if pool.name.is_empty() { "heap".into() } else { pool.name.clone() },
            kind: match pool.kind {
                PoolKind::Mapped => BandKind::Mapped,
                kind if has_layout(kind) && meta.has.heap_size => BandKind::Arena,
                _ => BandKind::Opaque,
            },
            cells: start..self.cells,
            segments,
        });
    }
}
