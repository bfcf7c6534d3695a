//! Turns one band's live blocks into cells.

use std::cmp::Reverse;
use std::ops::Range;

use super::survey::pages_of;
use super::{Band, BandKind, Cell, Holder};
use crate::heap_state::{Block, PAGE};
use crate::input::{Pool, PoolKind};
use crate::measures::waste::extent;

/// What the blocks so far put into one cell.
#[derive(Clone, Copy, Default)]
struct Tally {
    bytes: u64,
    occupied_pages: u64,
    holders: [Holder; super::HOLDERS],
}

pub(super) struct Painter<'a> {
    band: &'a Band,
    pool: &'a Pool,
    pages_per_cell: u64,
    /// By cell of the band.
    tallies: Vec<Tally>,
    /// By segment: its pages up to the highest live block.
    tops: Vec<u64>,
    /// The segment, the cell and the address that the blocks have reached.
    segment: usize,
    cell: usize,
    reached: u64,
    /// The sites of that cell's blocks, and their bytes.
    holdings: Vec<(u16, u64)>,
}

/// To the nearest percent, but 0 only for none.
fn share(part: u64, whole: u64) -> u8 {
    match part {
        0 => 0,
        _ => (part as f64 * 100.0 / whole as f64).round().clamp(1.0, 100.0) as u8,
    }
}

impl<'a> Painter<'a> {
    pub fn new(band: &'a Band, pool: &'a Pool, pages_per_cell: u64) -> Painter<'a> {
        Painter {
            band,
            pool,
            pages_per_cell,
            tallies: vec![Tally::default(); band.cells.len()],
            tops: vec![0; band.segments.len()],
            segment: 0,
            cell: 0,
            reached: 0,
            holdings: Vec::new(),
        }
    }

    /// Blocks must come in address order. Where a damaged trace has two overlap, the bytes count
    /// once.
    #[inline]
    pub fn add(&mut self, block: &Block, site: u16) {
        let Range { start, end } = match self.band.kind {
            BandKind::Mapped => {
                let start = self.reached.div_ceil(PAGE).saturating_mul(PAGE);
                start..start.saturating_add(block.allocated())
            }
            _ => extent(block, self.pool),
        };
        let (mut start, segments) = (start.max(self.reached), &self.band.segments);
        while segments.get(self.segment + 1).is_some_and(|next| next.first_page <= start / PAGE) {
            self.segment += 1;
        }
        let segment = &segments[self.segment];
        let end = end.min((segment.first_page + segment.pages).saturating_mul(PAGE));
        start = start.max(segment.first_page * PAGE);
        while start < end {
            let index = (start / PAGE - segment.first_page) >> self.pages_per_cell.ilog2();
            let end_page = segment.first_page + (index + 1) * self.pages_per_cell;
            let part = start..end.min(end_page.saturating_mul(PAGE));
            start = part.end;
            self.tops[self.segment] = start.div_ceil(PAGE) - segment.first_page;
            self.fill(segment.first_cell - self.band.cells.start + index as usize, part, site);
        }
    }

    #[inline]
    fn fill(&mut self, cell: usize, part: Range<u64>, site: u16) {
        if cell != self.cell {
            self.rank_holders();
            self.cell = cell;
        }
        let (bytes, pages) = (part.end - part.start, pages_of(part.clone()));
        let tally = &mut self.tallies[cell];
        tally.bytes += bytes;
        tally.occupied_pages += pages.end - pages.start.max(self.reached.div_ceil(PAGE));
        self.reached = part.end;
        match self.holdings.iter_mut().rev().take(4).find(|holding| holding.0 == site) {
            Some(holding) => holding.1 += bytes,
            None => self.holdings.push((site, bytes)),
        }
    }

    fn rank_holders(&mut self) {
        self.holdings.retain(|&(site, _)| site != 0);
        self.holdings.sort_unstable();
        self.holdings.dedup_by(|next, kept| {
            kept.1 += if next.0 == kept.0 { next.1 } else { 0 };
            next.0 == kept.0
        });
        self.holdings.sort_unstable_by_key(|&(site, bytes)| (Reverse(bytes), site));
        let tally = &mut self.tallies[self.cell];
        for (holder, (site, bytes)) in tally.holders.iter_mut().zip(self.holdings.drain(..)) {
            *holder = Holder { site, share: share(bytes, tally.bytes) };
        }
    }

    /// By segment: how many of its pages are in the heap.
    ///
    /// The trace only has the size of the whole pool. A segment reaches at least to its highest
    /// block, and the rest goes to the oldest ones first, since an arena shrinks from its newest.
    fn pages_in_heap(&self, pool_size: u64) -> Vec<u64> {
        let lead = match self.pool.kind {
            PoolKind::Contiguous { base } if pool_size > 0 => base % PAGE,
            _ => 0,
        };
        let (mut pages, segments) = (self.tops.clone(), &self.band.segments);
        let mut rest = (lead + pool_size).div_ceil(PAGE).saturating_sub(pages.iter().sum());
        let mut by_age: Vec<usize> = (0..segments.len()).collect();
        by_age.sort_by_key(|&index| segments[index].age);
        for index in by_age {
            let more = rest.min(segments[index].pages - pages[index]);
            pages[index] += more;
            rest -= more;
        }
        pages
    }

    pub fn finish(mut self, pool_size: u64, cells: &mut Vec<Cell>) {
        self.rank_holders();
        let (mut tallies, per_cell) = (self.tallies.iter(), self.pages_per_cell);
        for (segment, in_heap) in self.band.segments.iter().zip(self.pages_in_heap(pool_size)) {
            let in_heap = if self.band.kind == BandKind::Arena { in_heap } else { 0 };
            for (index, tally) in (0..segment.pages.div_ceil(per_cell)).zip(&mut tallies) {
                let in_heap = in_heap.saturating_sub(index * per_cell).min(per_cell);
                cells.push(Cell {
                    occupied: share(tally.occupied_pages, per_cell),
                    fill: share(tally.bytes, tally.occupied_pages * PAGE),
                    releasable: share(in_heap.saturating_sub(tally.occupied_pages), per_cell),
                    holders: tally.holders,
                });
            }
        }
    }
}
