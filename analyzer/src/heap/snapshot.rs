//! The heap as it was at an earlier moment, without reading the trace twice.
//!
//! A peak is only known to be one at the end. So each new candidate is *held*, which costs nothing
//! but keeping the blocks that were live then and have ended since.
//!
//! Such a block is kept once, by the newest hold at the time that it ends. When that hold moves, it
//! hands the block to the next older one, if the block was live then too.

use super::blocks::{LIVE, List, MAX_HOLDS};
use super::{Block, BlockId, HeapState, Totals};

/// A movable mark on a moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hold(usize);

#[derive(Default)]
struct Held {
    totals: Totals,
    pool_sizes: Vec<i64>,
    pool_changes: u64,
}

/// A hold that is on a moment.
struct Keeper {
    hold: Hold,
    position: u64,
    ended: List,
}

#[derive(Default)]
pub(super) struct Holds {
    held: Vec<Held>,
    /// Oldest first.
    keepers: Vec<Keeper>,
}

impl Holds {
    #[inline]
    fn rank(&self, hold: Hold) -> Option<usize> {
        self.keepers.iter().rposition(|keeper| keeper.hold == hold)
    }
}

/// The blocks that were live at one moment.
pub struct Snapshot<'a> {
    pub totals: Totals,
    heap: &'a HeapState,
    pool_sizes: &'a [i64],
    /// Each block's id, under the leading bits of its address, which sort without a look at it.
    by_address: Vec<u64>,
    id_mask: u64,
}

impl HeapState {
    /// A hold on the empty heap before the first event.
    pub fn new_hold(&mut self) -> Hold {
        assert!(self.holds.held.len() < MAX_HOLDS, "a block names its keeper in a byte");
        self.holds.held.push(Held::default());
        Hold(self.holds.held.len() - 1)
    }

    /// Moves `hold` to the present.
    #[inline]
    pub fn hold(&mut self, hold: Hold) {
        let keeper = Keeper { hold, position: self.totals.position, ended: List::default() };
        match self.holds.keepers.last_mut() {
            // A rising peak moves the newest hold with every event.
            Some(newest) if newest.hold == hold => {
                let ended = std::mem::replace(newest, keeper).ended;
                self.hand_down(self.holds.keepers.len() - 1, ended);
            }
            _ => {
                self.release(hold);
                self.holds.keepers.push(keeper);
            }
        }
        let held = &mut self.holds.held[hold.0];
        held.totals = self.totals;
        if held.pool_changes != self.pool_changes {
            held.pool_changes = self.pool_changes;
            held.pool_sizes.clone_from(&self.pool_sizes);
        }
    }

    /// Frees what `hold` keeps. It has no snapshot until it is moved again.
    #[inline]
    pub fn release(&mut self, hold: Hold) {
        let Some(rank) = self.holds.rank(hold) else { return };
        self.holds.held[hold.0].totals.position = 0;
        let ended = self.holds.keepers.remove(rank).ended;
        self.hand_down(rank, ended);
    }

    #[inline]
    fn hand_down(&mut self, rank: usize, mut ended: List) {
        while let Some(id) = self.blocks.pop(&mut ended) {
            self.keep_for_first(rank, id);
        }
    }

    #[inline]
    pub fn held_totals(&self, hold: Hold) -> &Totals {
        &self.holds.held[hold.0].totals
    }

    #[inline(always)]
    pub(super) fn keep_for_holds(&mut self, id: BlockId) {
        self.keep_for_first(self.holds.keepers.len(), id);
    }

    /// Keeps an ended block if it was live at any of the `count` oldest holds.
    #[inline(always)]
    fn keep_for_first(&mut self, count: usize, id: BlockId) {
        match self.holds.keepers.get_mut(count.wrapping_sub(1)) {
            Some(keeper) if self.blocks.get(id).born <= keeper.position => {
                self.blocks.keep(id, keeper.hold.0 as u8, &mut keeper.ended)
            }
            _ => self.blocks.free(id),
        }
    }

    pub fn snapshot(&self, hold: Hold) -> Snapshot<'_> {
        let held = &self.holds.held[hold.0];
        let since = self.holds.rank(hold).map_or(&[][..], |rank| &self.holds.keepers[rank..]);
        self.snapshot_of(held.totals, &held.pool_sizes, since)
    }

    pub fn snapshot_now(&self) -> Snapshot<'_> {
        self.snapshot_of(self.totals, &self.pool_sizes, &[])
    }

    fn snapshot_of<'a>(
        &'a self,
        totals: Totals,
        pool_sizes: &'a [i64],
        keepers: &[Keeper],
    ) -> Snapshot<'a> {
        let mut ended_later = [false; 256];
        ended_later[usize::from(LIVE)] = true;
        keepers.iter().for_each(|keeper| ended_later[keeper.hold.0] = true);
        let id_mask = self.blocks.id_limit().next_power_of_two() as u64 - 1;
        let mut by_address = Vec::with_capacity(totals.live_blocks as usize);
        let shift = self.address_bits.leading_zeros().min(63);
        for (id, block) in self.blocks.slots() {
            if ended_later[usize::from(block.keeper)] && block.born <= totals.position {
                by_address.push(block.address << shift & !id_mask | u64::from(id.0));
            }
        }
        by_address.sort_unstable();
        for neighbours in by_address.chunk_by_mut(|one, other| one ^ other <= id_mask) {
            neighbours.sort_unstable_by_key(|key| self.block(id_of(*key, id_mask)).address);
        }
        Snapshot { totals, heap: self, pool_sizes, by_address, id_mask }
    }
}

#[inline]
fn id_of(key: u64, id_mask: u64) -> BlockId {
    BlockId((key & id_mask) as u32)
}

impl Snapshot<'_> {
    /// In address order.
    pub fn blocks(&self) -> impl DoubleEndedIterator<Item = &Block> + ExactSizeIterator + Clone {
        const LOOK_AHEAD: usize = 16;
        self.by_address.iter().enumerate().map(|(index, &key)| {
            if let Some(&later) = self.by_address.get(index + LOOK_AHEAD) {
                self.heap.blocks.prefetch_block(id_of(later, self.id_mask));
            }
            self.heap.block(id_of(key, self.id_mask))
        })
    }

    /// The size that each pool reported, by id. A pool of mapped blocks reports none.
    pub fn pool_sizes(&self) -> impl ExactSizeIterator<Item = u64> {
        self.pool_sizes.iter().map(|&size| size.max(0) as u64)
    }

    #[inline]
    pub fn pool_size(&self, pool: u16) -> u64 {
        self.pool_sizes.get(usize::from(pool)).map_or(0, |&size| size.max(0) as u64)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::input::Metadata;
    use crate::{Event, Op};

    #[test]
    fn snapshots_equal_copies_of_a_plain_map() {
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut heap = HeapState::new(&Metadata::default());
            let mut model = BTreeMap::new();
            let mut holds = [(); 3].map(|()| (heap.new_hold(), model.clone()));
            for _ in 0..1000 {
                // Enough addresses to grow the table, some too close for their keys to tell apart.
                let [address, other] =
                    [(); 2].map(|()| rng.u64(..2) << 62 | rng.u64(1..4 + seed * 8));
                let size = rng.u64(1..99);
                let event = match rng.u8(..3) {
                    0 => Event::new(Op::Free, address, 0),
                    1 => Event::new(Op::Malloc, address, size),
                    _ => Event { old_address: other, ..Event::new(Op::Realloc, address, size) },
                };
                heap.apply(&event);
                event.released().map(|address| model.remove(&address));
                event.acquired().map(|address| model.insert(address, size));
                if let Some((hold, copy)) = holds.get_mut(rng.usize(..100)) {
                    heap.hold(*hold);
                    *copy = model.clone();
                }
            }
            for (hold, copy) in holds {
                let snapshot = heap.snapshot(hold);
                assert_eq!(snapshot.totals.live_requested, copy.values().sum::<u64>());
                assert!(snapshot.blocks().map(|block| (block.address, block.requested)).eq(copy));
            }
        }
    }
}
