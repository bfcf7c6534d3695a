//! The heap as it was at an earlier moment, without reading the trace twice.
//!
//! A peak is only known to be one at the end. So each new candidate is *held*, which costs nothing
//! but keeping the blocks that were live then and have ended since.

use super::{Block, BlockId, HeapState, Totals};

/// A movable mark on a moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hold(usize);

#[derive(Default)]
pub(super) struct Held {
    totals: Totals,
    pool_sizes: Vec<i64>,
    pool_changes: u64,
    ended: Vec<BlockId>,
}

/// The blocks that were live at one moment.
pub struct Snapshot<'a> {
    pub totals: Totals,
    heap: &'a HeapState,
    pool_sizes: &'a [i64],
    by_address: Vec<BlockId>,
}

impl HeapState {
    /// A hold on the empty heap before the first event. Each hold slows every free a little.
    pub fn new_hold(&mut self) -> Hold {
        assert!(self.holds.len() < 200, "a block counts its keepers in a byte");
        self.holds.push(Held::default());
        Hold(self.holds.len() - 1)
    }

    /// Moves `hold` to the present.
    #[inline]
    pub fn hold(&mut self, hold: Hold) {
        self.release(hold);
        let held = &mut self.holds[hold.0];
        held.totals = self.totals;
        if held.pool_changes != self.pool_changes {
            held.pool_changes = self.pool_changes;
            held.pool_sizes.clone_from(&self.pool_sizes);
        }
    }

    /// Frees what `hold` keeps. It has no snapshot until it is moved again.
    #[inline]
    pub fn release(&mut self, hold: Hold) {
        let held = &mut self.holds[hold.0];
        held.totals.position = 0;
        while let Some(id) = held.ended.pop() {
            self.blocks.let_go(id);
        }
    }

    #[inline]
    pub fn held_totals(&self, hold: Hold) -> &Totals {
        &self.holds[hold.0].totals
    }

    #[inline(always)]
    pub(super) fn keep_for_holds(&mut self, id: BlockId, born: u64) {
        let mut keepers = 0;
        for held in self.holds.iter_mut().filter(|held| born <= held.totals.position) {
            held.ended.push(id);
            keepers += 1;
        }
        self.blocks.retire(id, keepers);
    }

    pub fn snapshot(&self, hold: Hold) -> Snapshot<'_> {
        let held = &self.holds[hold.0];
        self.snapshot_of(held.totals, &held.pool_sizes, &held.ended)
    }

    pub fn snapshot_now(&self) -> Snapshot<'_> {
        self.snapshot_of(self.totals, &self.pool_sizes, &[])
    }

    fn snapshot_of<'a>(
        &'a self,
        totals: Totals,
        pool_sizes: &'a [i64],
        ended: &[BlockId],
    ) -> Snapshot<'a> {
        let survivors = self.live_blocks().filter(|(_, block)| block.born <= totals.position);
        let mut by_address = Vec::with_capacity(totals.live_blocks as usize);
        by_address.extend(survivors.map(|(id, _)| id).chain(ended.iter().copied()));
        by_address.sort_unstable_by_key(|&id| self.block(id).address);
        Snapshot { totals, heap: self, pool_sizes, by_address }
    }
}

impl Snapshot<'_> {
    /// In address order.
    pub fn blocks(&self) -> impl DoubleEndedIterator<Item = &Block> + ExactSizeIterator + Clone {
        self.by_address.iter().map(|&id| self.heap.block(id))
    }

    /// The size that each pool reported, by id. A pool of mapped blocks reports none.
    pub fn pool_sizes(&self) -> impl ExactSizeIterator<Item = u64> {
        self.pool_sizes.iter().map(|&size| size.max(0) as u64)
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
            for _ in 0..500 {
                let (address, other, size) = (rng.u64(1..40), rng.u64(1..40), rng.u64(1..99));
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
