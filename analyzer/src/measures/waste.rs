//! Splits the heap at one moment into parts that add up to its size, each with its own cure.
//!
//! A page that holds any byte of a live block cannot be given back, so its free bytes are *pinned*.
//! They are charged in equal shares to the blocks on the page. Pages without a live block are
//! *releasable*, whether or not the allocator has already let the kernel take them.

use std::ops::Range;

use serde::Serialize;

use crate::heap_state::{Block, Mappings, PAGE, Snapshot};
use crate::input::{Cursor, Metadata, Pool, PoolKind, Ranges};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Waste {
    pub heap_bytes: u64,
    pub live_bytes: u64,
    /// Rounding and headers.
    pub rounding_bytes: u64,
    pub pinned_bytes: u64,
    pub releasable_bytes: u64,
}

#[derive(Debug, Clone, Default)]
pub struct Split {
    pub total: Waste,
    /// By pool id.
    pub pools: Vec<Waste>,
}

/// The bytes that a block takes, header included.
#[inline]
pub fn extent(block: &Block, pool: &Pool) -> Range<u64> {
    let start = block.address.saturating_sub(pool.header);
    let start = if pool.kind == PoolKind::Mapped { start / PAGE * PAGE } else { start };
    start..start.saturating_add(block.allocated())
}

/// Needs a trace with addresses and a heap size.
pub fn split(snapshot: &Snapshot, meta: &Metadata) -> Split {
    split_and_charge(snapshot, meta, |_, _| ())
}

/// Also calls `charge` with each share of pinned bytes: for a block, once for each of its end pages.
pub fn split_and_charge<'a>(
    snapshot: &'a Snapshot,
    meta: &Metadata,
    mut charge: impl FnMut(&'a Block, u64),
) -> Split {
    let mut walk = Walk::new(snapshot, meta);
    snapshot.blocks().for_each(|block| walk.add(block, &mut charge));
    walk.finish(&mut charge)
}

/// The pieces in which memory can be given back: the machine's pages, or a pool's whole regions.
#[derive(Clone, Copy)]
pub(super) struct Pages<'a> {
    size: u64,
    regions: Option<&'a Mappings>,
}

impl<'a> Pages<'a> {
    pub fn of(snapshot: &Snapshot<'a>, meta: &Metadata) -> Pages<'a> {
        Pages { size: meta.page_size(), regions: snapshot.regions }
    }

    #[inline]
    pub fn around(self, address: u64) -> Range<u64> {
        let start = address & !(self.size - 1);
        let region = self.regions.and_then(|regions| regions.around(address));
        region.unwrap_or(start..start.saturating_add(self.size))
    }
}

/// [`split`] one block at a time, for a caller that does other work in the same loop.
pub(super) struct Walk<'a, 'b> {
    meta: &'b Metadata,
    pages: Pages<'a>,
    heap_bytes: u64,
    pools: Vec<Waste>,
    page: SharedPage<'a, 'b>,
}

impl<'a, 'b> Walk<'a, 'b> {
    pub fn new(snapshot: &Snapshot<'a>, meta: &'b Metadata) -> Self {
        let pools =
            snapshot.pool_sizes().map(|heap_bytes| Waste { heap_bytes, ..Waste::default() });
        let (heap_bytes, page) = (snapshot.totals.heap(), SharedPage::default());
        Walk { meta, pages: Pages::of(snapshot, meta), heap_bytes, pools: pools.collect(), page }
    }

    /// Counts as pinned only what is `resident` and not `cached`.
    pub fn in_ram(mut self, resident: &'b Ranges, cached: &'b Ranges) -> Self {
        self.page.in_ram = Some([resident, cached].map(Ranges::cursor));
        self
    }

    /// Blocks come in address order.
    #[inline(always)]
    pub fn add(&mut self, block: &'a Block, charge: &mut impl FnMut(&'a Block, u64)) {
        let (index, pool) = (usize::from(block.pool), self.meta.pool(block.pool));
        if index >= self.pools.len() {
            self.pools.resize(index + 1, Waste::default());
        }
        let waste = &mut self.pools[index];
        waste.live_bytes = waste.live_bytes.saturating_add(block.requested);
        waste.rounding_bytes += u64::from(block.slack);
        let Range { start, end } = extent(block, pool);
        if pool.kind == PoolKind::Mapped || start == end {
            return;
        }
        // The pages between the first and the last are full.
        for address in [start, end - 1] {
            if !self.page.range.contains(&address) {
                self.page.settle(self.meta, &mut self.pools, charge);
                self.page.range = self.pages.around(address);
            }
            self.page.used += overlap(&self.page.range, start..end);
            self.page.blocks.push(block);
            if end <= self.page.range.end {
                break;
            }
        }
    }

    pub fn finish(mut self, charge: &mut impl FnMut(&'a Block, u64)) -> Split {
        self.page.settle(self.meta, &mut self.pools, charge);
        let mut total = Waste { heap_bytes: self.heap_bytes, ..Waste::default() };
        for pool in &mut self.pools {
            pool.balance();
            total.live_bytes = total.live_bytes.saturating_add(pool.live_bytes);
            total.rounding_bytes += pool.rounding_bytes;
            total.pinned_bytes += pool.pinned_bytes;
        }
        total.balance();
        Split { total, pools: self.pools }
    }
}

impl Waste {
    /// How many of the resident `free_bytes` are releasable, assuming that all pinned bytes are
    /// among them.
    pub fn releasable_among(&self, free_bytes: u64) -> u64 {
        free_bytes.saturating_sub(self.pinned_bytes).min(self.releasable_bytes)
    }

    /// Makes the parts add up: the remainder is releasable. The heap size is raised if it is too
    /// small for the blocks, which happens when it is only read now and then.
    fn balance(&mut self) {
        let allocated = self.live_bytes.saturating_add(self.rounding_bytes);
        self.heap_bytes = self.heap_bytes.max(allocated);
        self.pinned_bytes = self.pinned_bytes.min(self.heap_bytes - allocated);
        self.releasable_bytes = self.heap_bytes - allocated - self.pinned_bytes;
    }
}

fn overlap(page: &Range<u64>, range: Range<u64>) -> u64 {
    range.end.min(page.end).saturating_sub(range.start.max(page.start))
}

/// The page that the walk has reached, and the blocks on it so far.
#[derive(Default)]
struct SharedPage<'a, 'b> {
    /// The resident pages and the cached chunks.
    in_ram: Option<[Cursor<'b>; 2]>,
    range: Range<u64>,
    used: u64,
    blocks: Vec<&'a Block>,
}

impl<'a> SharedPage<'a, '_> {
    #[inline(never)]
    fn settle(
        &mut self,
        meta: &Metadata,
        pools: &mut [Waste],
        charge: &mut impl FnMut(&'a Block, u64),
    ) {
        let Some(first) = self.blocks.first() else { return };
        let pool = &mut pools[usize::from(first.pool)];
        // A heap may begin or end inside a page.
        let in_heap = match meta.pool(first.pool).kind {
            PoolKind::Contiguous { base } => {
                overlap(&self.range, base..base.saturating_add(pool.heap_bytes))
            }
            _ => self.range.end - self.range.start,
        };
        let (mut free, sharers) = (in_heap.saturating_sub(self.used), self.blocks.len() as u64);
        if let Some([resident, cached]) = self.in_ram.as_mut().filter(|_| free > 0) {
            let page = self.range.clone();
            free = free
                .min(resident.bytes_within(page.clone()))
                .saturating_sub(cached.bytes_within(page));
        }
        pool.pinned_bytes += free;
        if free > 0 {
            let (share, rest) = (free / sharers, free % sharers);
            for (rank, block) in (0..).zip(&self.blocks) {
                charge(block, share + u64::from(rank < rest));
            }
        }
        self.used = 0;
        self.blocks.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::heap_state::HeapState;
    use crate::input::Trace;
    use crate::{Event, Op};

    #[test]
    fn every_page_size_pins_what_a_byte_map_says() {
        for (seed, page) in (0..30).zip([4096, 16384, 65536].into_iter().cycle()) {
            let (mut rng, mut used) = (fastrand::Rng::with_seed(seed), vec![false; 1 << 20]);
            let (mut events, mut next) = (vec![Event::heap_change(0, 1 << 20)], 16);
            while next < 900_000 {
                let size = 1 + rng.usize(..1 << (seed % 15 + 2));
                used[next..next + size].fill(true);
                events.push(Event::new(Op::Malloc, next as u64, size as u64));
                next += size + rng.usize(..1 << rng.clone().u32(..18));
            }
            let trace = Trace::of_events(events).on_pages_of(page as u64).unwrap();
            let mut heap = HeapState::new(&trace.meta);
            trace.for_each(|event| _ = heap.apply(event)).unwrap();
            let free_on = |has_block: bool| {
                let pages = used.chunks(page).filter(|page| page.contains(&true) == has_block);
                pages.flatten().filter(|is_used| !**is_used).count() as u64
            };
            let waste = split(&heap.snapshot_now(), &trace.meta).total;
            assert_eq!(
                (waste.pinned_bytes, waste.releasable_bytes),
                (free_on(true), free_on(false))
            );
        }
    }

    #[test]
    fn worked_example() {
        // Six and a half pages: two blocks share page 0, one spans pages 2 to 4, one is on the half.
        let block = |address, size, slack| Event { slack, ..Event::new(Op::Malloc, address, size) };
        let trace = Trace::of_events(vec![
            Event::heap_change(0, 6 * 4096 + 2048),
            block(16, 24, 8),
            block(64, 60, 3),
            block(3 * 4096 - 96, 96 + 4096 + 1000, 0),
            block(6 * 4096, 48, 0),
        ]);
        let mut heap = HeapState::new(&trace.meta);
        trace.for_each(|event| _ = heap.apply(event)).unwrap();
        let mut charges = Vec::new();
        let snapshot = heap.snapshot_now();
        let split = split_and_charge(&snapshot, &trace.meta, |block, bytes| {
            charges.push((block.requested, bytes))
        });
        assert_eq!(charges, [(24, 2001), (60, 2000), (5192, 4000), (5192, 3096), (48, 2000)]);
        let expected = Waste {
            heap_bytes: 26624,
            live_bytes: 5324,
            rounding_bytes: 11,
            pinned_bytes: 13097,
            releasable_bytes: 8192,
        };
        assert_eq!((split.total, split.pools), (expected, vec![expected]));
    }
}
