//! The blocks that were live at one moment, in address order.

use super::{Block, BlockId, HeapState, Hold, Mappings, Totals};
use crate::threads::at_once;

/// The blocks that were live at one moment.
pub struct Snapshot<'a> {
    pub totals: Totals,
    heap: &'a HeapState,
    pool_sizes: &'a [i64],
    /// Only for a pool in which a live block keeps its whole region in RAM.
    pub(crate) regions: Option<&'a Mappings>,
    by_address: Vec<BlockId>,
}

/// Blocks in address order.
pub(super) struct Sorted {
    /// How many events had been applied. Any later event makes the order useless.
    position: u64,
    /// A block's id, below the leading bits of its address. So sorting need not read the blocks.
    keys: Vec<u64>,
}

impl HeapState {
    pub fn snapshot(&self, hold: Hold) -> Snapshot<'_> {
        self.snapshot_of(*self.held_totals(hold), self.holds.pool_sizes(hold), Some(hold))
    }

    pub fn snapshot_now(&self) -> Snapshot<'_> {
        self.snapshot_of(self.totals, &self.pool_sizes, None)
    }

    /// Sorts the blocks of the present and of every hold, so that snapshots of several moments
    /// need not each do so.
    pub(crate) fn sort_for_snapshots(&mut self) {
        let ended = self.set_of(self.holds.all_ended());
        let keys = self.sorted_keys(|id, block| block.is_live || ended.has(id));
        self.sorted = Some(Sorted { position: self.totals.position, keys });
    }

    fn snapshot_of<'a>(
        &'a self,
        totals: Totals,
        pool_sizes: &'a [i64],
        hold: Option<Hold>,
    ) -> Snapshot<'a> {
        let ended = self.set_of(hold.into_iter().flat_map(|hold| self.holds.ended_since(hold)));
        let was_live =
            |id, block: &Block| (block.is_live || ended.has(id)) && block.born <= totals.position;
        let mut by_address = Vec::with_capacity(totals.live_blocks as usize);
        match self.sorted.as_ref().filter(|it| it.position == self.totals.position) {
            Some(sorted) => {
                let wanted =
                    self.set_of(self.slots().filter(|it| was_live(it.0, it.1)).map(|it| it.0));
                self.add_in_order(&sorted.keys, |id| wanted.has(id), &mut by_address);
            }
            None => self.add_in_order(&self.sorted_keys(was_live), |_| true, &mut by_address),
        }
        let now = self.pins_regions.then_some(&self.mappings);
        let regions = hold.map_or(now, |hold| self.holds.regions(hold));
        Snapshot { totals, heap: self, pool_sizes, regions, by_address }
    }

    fn slots(&self) -> impl Iterator<Item = (BlockId, &Block)> {
        (0..self.blocks.id_limit() as u32).map(|id| (BlockId(id), self.block(BlockId(id))))
    }

    fn set_of(&self, ids: impl Iterator<Item = BlockId>) -> IdSet {
        let mut words = vec![0; self.blocks.id_limit().div_ceil(64)];
        ids.for_each(|id| words[id.index() / 64] |= 1 << (id.0 % 64));
        IdSet(words)
    }

    fn id_mask(&self) -> u64 {
        self.blocks.id_limit().next_power_of_two() as u64 - 1
    }

    fn sorted_keys(&self, wanted: impl Fn(BlockId, &Block) -> bool) -> Vec<u64> {
        let (shift, id_mask) = (self.address_bits.leading_zeros().min(63), self.id_mask());
        let mut keys = Vec::with_capacity(self.blocks.id_limit());
        for (id, block) in self.slots().filter(|it| wanted(it.0, it.1)) {
            keys.push(block.address << shift & !id_mask | u64::from(id.0));
        }
        sort(&mut keys);
        keys
    }

    fn add_in_order(&self, keys: &[u64], wanted: impl Fn(BlockId) -> bool, ids: &mut Vec<BlockId>) {
        let id_mask = self.id_mask();
        // Keys cannot order blocks whose addresses differ only in the bits that the id replaced.
        for neighbours in keys.chunk_by(|one, other| one ^ other <= id_mask) {
            let first = ids.len();
            let all = neighbours.iter().map(|key| BlockId((key & id_mask) as u32));
            all.filter(|&id| wanted(id)).for_each(|id| ids.push(id));
            if ids.len() > first + 1 {
                ids[first..].sort_unstable_by_key(|&id| self.block(id).address);
            }
        }
    }
}

/// One bit for each block.
struct IdSet(Vec<u64>);

impl IdSet {
    #[inline]
    fn has(&self, id: BlockId) -> bool {
        self.0[id.index() / 64] >> (id.0 % 64) & 1 != 0
    }
}

/// Sorts many keys in two halves at once.
fn sort(keys: &mut [u64]) {
    const MANY: usize = 1 << 17;
    if keys.len() < MANY {
        return keys.sort_unstable();
    }
    let (lower, _, upper) = keys.select_nth_unstable(keys.len() / 2);
    at_once(|| lower.sort_unstable(), || upper.sort_unstable());
}

impl Snapshot<'_> {
    /// In address order.
    pub fn blocks(&self) -> impl DoubleEndedIterator<Item = &Block> + ExactSizeIterator + Clone {
        const LOOK_AHEAD: usize = 16;
        self.by_address.iter().enumerate().map(|(index, &id)| {
            if let Some(&later) = self.by_address.get(index + LOOK_AHEAD) {
                self.heap.blocks.prefetch_block(later);
            }
            self.heap.block(id)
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
            if seed % 2 == 0 {
                heap.sort_for_snapshots();
            }
            for (hold, copy) in holds {
                let snapshot = heap.snapshot(hold);
                assert_eq!(snapshot.totals.live_requested, copy.values().sum::<u64>());
                assert!(snapshot.blocks().map(|block| (block.address, block.requested)).eq(copy));
            }
        }
    }
}
