//! The blocks that were live at one moment, in address order.

use super::{Block, BlockId, HeapState, Hold, Mappings, Totals};

/// The blocks that were live at one moment.
pub struct Snapshot<'a> {
    pub totals: Totals,
    heap: &'a HeapState,
    pool_sizes: &'a [i64],
    /// Only where a block pins its whole region.
    pub(crate) regions: Option<&'a Mappings>,
    /// Each block's id, under the leading bits of its address, which sort without a look at it.
    by_address: Vec<u64>,
    id_mask: u64,
}

impl HeapState {
    pub fn snapshot(&self, hold: Hold) -> Snapshot<'_> {
        self.snapshot_of(*self.held_totals(hold), self.holds.pool_sizes(hold), Some(hold))
    }

    pub fn snapshot_now(&self) -> Snapshot<'_> {
        self.snapshot_of(self.totals, &self.pool_sizes, None)
    }

    fn snapshot_of<'a>(
        &'a self,
        totals: Totals,
        pool_sizes: &'a [i64],
        hold: Option<Hold>,
    ) -> Snapshot<'a> {
        // A bit for each slot, so that the slots can be read in order.
        let mut ended_later = vec![0u64; self.blocks.id_limit().div_ceil(64)];
        for id in hold.into_iter().flat_map(|hold| self.holds.ended_since(hold)) {
            ended_later[id.index() / 64] |= 1 << (id.0 % 64);
        }
        let id_mask = self.blocks.id_limit().next_power_of_two() as u64 - 1;
        let mut by_address = Vec::with_capacity(totals.live_blocks as usize);
        let shift = self.address_bits.leading_zeros().min(63);
        for id in (0..self.blocks.id_limit() as u32).map(BlockId) {
            let block = self.block(id);
            let lasted = block.is_live || ended_later[id.index() / 64] >> (id.0 % 64) & 1 != 0;
            if lasted && block.born <= totals.position {
                by_address.push(block.address << shift & !id_mask | u64::from(id.0));
            }
        }
        sort(&mut by_address);
        for neighbours in by_address.chunk_by_mut(|one, other| one ^ other <= id_mask) {
            neighbours.sort_unstable_by_key(|key| self.block(id_of(*key, id_mask)).address);
        }
        let now = self.pins_regions.then_some(&self.mappings);
        let regions = hold.map_or(now, |hold| self.holds.regions(hold));
        Snapshot { totals, heap: self, pool_sizes, regions, by_address, id_mask }
    }
}

/// Sorts many keys in two halves at once.
fn sort(keys: &mut [u64]) {
    const MANY: usize = 1 << 17;
    if keys.len() < MANY {
        return keys.sort_unstable();
    }
    let (lower, _, upper) = keys.select_nth_unstable(keys.len() / 2);
    std::thread::scope(|scope| {
        scope.spawn(|| lower.sort_unstable());
        upper.sort_unstable();
    });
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
