//! The free ranges of a heap at one moment, and the block that keeps each pool from shrinking.
//!
//! A *hole* is the free range below a live block. The free range above a pool's highest block is its
//! *top*, and no hole. Only pools whose layout is known have either.

use serde::Serialize;

use super::waste::extent;
use crate::heap_state::{Block, Snapshot};
use crate::input::{Metadata, PoolKind};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Holes {
    pub count: u64,
    pub bytes: u64,
    pub largest_bytes: u64,
}

impl Holes {
    fn add(&mut self, more: Holes) {
        self.count += more.count;
        self.bytes = self.bytes.saturating_add(more.bytes);
        self.largest_bytes = self.largest_bytes.max(more.largest_bytes);
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct PoolHoles<'a> {
    pub holes: Holes,
    /// The highest block, in the newest region if there are several.
    pub top_block: Option<&'a Block>,
}

/// One contiguous region of a pool, as far as the walk has come.
struct Region<'a> {
    start: u64,
    end_of_blocks: u64,
    last: &'a Block,
    /// The birth of the region's oldest block, or 0 for the pool's first region. It ranks regions
    /// by age.
    first_born: u64,
}

/// By pool id. Also calls `visit` with each hole's size and the block above it.
pub fn by_pool<'a>(
    snapshot: &'a Snapshot,
    meta: &Metadata,
    mut visit: impl FnMut(u64, &'a Block),
) -> Vec<PoolHoles<'a>> {
    let mut walk = Walk::new(snapshot, meta);
    snapshot.blocks().for_each(|block| walk.add(block, &mut visit));
    walk.finish()
}

/// [`by_pool`] one block at a time, for a caller that does other work in the same loop.
pub(super) struct Walk<'a, 'b> {
    snapshot: &'a Snapshot<'a>,
    meta: &'b Metadata,
    pools: Vec<(Holes, Vec<Region<'a>>)>,
}

impl<'a, 'b> Walk<'a, 'b> {
    pub fn new(snapshot: &'a Snapshot, meta: &'b Metadata) -> Self {
        Walk { snapshot, meta, pools: meta.pools.iter().map(|_| Default::default()).collect() }
    }

    /// Blocks come in address order.
    #[inline(always)]
    pub fn add(&mut self, block: &'a Block, visit: &mut impl FnMut(u64, &'a Block)) {
        let pool = self.meta.pool(block.pool);
        let (start, is_first) = match pool.kind {
            PoolKind::Contiguous { base } => (base, true),
            PoolKind::Regions { base, span } => {
                let start = region_start(block.address, span);
                let is_first = start == region_start(base, span);
                (if is_first { base } else { start }, is_first)
            }
            PoolKind::Mapped | PoolKind::Opaque => return,
        };
        let (holes, regions) = &mut self.pools[usize::from(block.pool)];
        if regions.last().is_none_or(|region| region.start != start) {
            let first_born = if is_first { 0 } else { u64::MAX };
            regions.push(Region { start, end_of_blocks: start, last: block, first_born });
        }
        let Some(region) = regions.last_mut() else { return };
        // A gap no larger than a header is padding. One larger than the pool lies outside it.
        let taken = extent(block, pool);
        let gap = taken.start.saturating_sub(region.end_of_blocks);
        if gap > pool.header && gap <= self.snapshot.pool_size(block.pool) {
            holes.add(Holes { count: 1, bytes: gap, largest_bytes: gap });
            visit(gap, block);
        }
        region.end_of_blocks = region.end_of_blocks.max(taken.end);
        region.first_born = region.first_born.min(block.born);
        region.last = block;
    }

    pub fn finish(self) -> Vec<PoolHoles<'a>> {
        let finish = |(holes, regions): (Holes, Vec<Region<'a>>)| {
            let newest = regions.iter().max_by_key(|region| region.first_born);
            PoolHoles { holes, top_block: newest.map(|region| region.last) }
        };
        self.pools.into_iter().map(finish).collect()
    }
}

/// The start of the region around `address`, in a pool whose regions are aligned to `span`.
#[inline]
pub(super) fn region_start(address: u64, span: u64) -> u64 {
    address & !span.wrapping_sub(1)
}

pub fn has_layout(kind: PoolKind) -> bool {
    matches!(kind, PoolKind::Contiguous { .. } | PoolKind::Regions { .. })
}

/// `None` unless the layout of the heap is known.
pub fn total(pools: &[PoolHoles], meta: &Metadata) -> Option<Holes> {
    let mut total = Holes::default();
    pools.iter().for_each(|pool| total.add(pool.holes));
    meta.pools.iter().any(|pool| has_layout(pool.kind)).then_some(total)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::heap_state::HeapState;
    use crate::input::{Pool, Trace};
    use crate::{Event, Op};

    #[test]
    fn worked_example() {
        let block = |pool, address, size| Event { pool, ..Event::new(Op::Malloc, address, size) };
        let mut trace = Trace::of_events(vec![
            Event::heap_change(0, 1000),
            block(0, 100, 50), // a hole of 100 below
            block(0, 150, 50),
            block(0, 500, 10), // one of 300; the 490 above are the top
            Event::heap_change(1, 0x1800),
            block(1, 0x9010, 16), // 8 bytes of padding below
            block(1, 0x9100, 16), // a hole of 224
            block(1, 0x4048, 16), // one of 64, in a newer region
            block(2, 0x20000, 4096),
            block(2, 0x40000, 4096),
        ]);
        let pool = |kind| Pool { name: String::new(), kind, header: 8 };
        let regions = PoolKind::Regions { base: 0x9000, span: 0x1000 };
        trace.meta.pools.extend([pool(regions), pool(PoolKind::Mapped)]);
        let mut heap = HeapState::new(&trace.meta);
        trace.for_each(|event| _ = heap.apply(event)).unwrap();

        let (snapshot, mut seen) = (heap.snapshot_now(), Vec::new());
        let pools = by_pool(&snapshot, &trace.meta, |size, above| seen.push((size, above.address)));
        assert_eq!(seen, [(100, 100), (300, 500), (64, 0x4048), (224, 0x9100)]);
        let tops = pools.iter().map(|pool| pool.top_block.map(|block| block.address));
        assert!(tops.eq([Some(500), Some(0x4048), None]));
        let expected = Holes { count: 4, bytes: 688, largest_bytes: 300 };
        assert_eq!(total(&pools, &trace.meta), Some(expected));
        assert_eq!(total(&[], &Metadata::default()), None);
    }
}
