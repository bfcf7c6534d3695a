//! The heap as it was at an earlier moment, without reading the trace twice.
//!
//! A peak is only known to be one at the end. So each new candidate is *held*, which costs nothing
//! but keeping the blocks that were live then and have ended since.
//!
//! Such a block is kept once, by the newest hold at the time that it ends. When that hold moves, it
//! hands the block to the next older one, if the block was live then too.

use super::{BlockId, HeapState, Mappings, Totals};

/// A movable mark on a moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Hold(usize);

#[derive(Default)]
struct Held {
    totals: Totals,
    pool_sizes: Vec<i64>,
    pool_changes: u64,
    /// Only for a pool in which a live block keeps its whole region in RAM.
    regions: Option<Mappings>,
}

/// A hold that is on a moment.
struct Keeper {
    hold: Hold,
    position: u64,
    ended: Ended,
}

#[derive(Default)]
struct Ended {
    ids: Vec<BlockId>,
    /// No block was born later.
    youngest: u64,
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

    pub fn pool_sizes(&self, hold: Hold) -> &[i64] {
        &self.held[hold.0].pool_sizes
    }

    pub fn regions(&self, hold: Hold) -> Option<&Mappings> {
        self.held[hold.0].regions.as_ref()
    }

    /// The ended blocks that any hold keeps.
    pub fn all_ended(&self) -> impl Iterator<Item = BlockId> {
        self.keepers.iter().flat_map(|keeper| keeper.ended.ids.iter().copied())
    }

    /// The blocks that were live at `hold` and have ended, among some that were born later.
    pub fn ended_since(&self, hold: Hold) -> impl Iterator<Item = BlockId> {
        let since = self.rank(hold).map_or(&[][..], |rank| &self.keepers[rank..]);
        since.iter().flat_map(|keeper| keeper.ended.ids.iter().copied())
    }
}

impl HeapState {
    /// A hold on the empty heap before the first event.
    pub fn new_hold(&mut self) -> Hold {
        self.holds.held.push(Held::default());
        Hold(self.holds.held.len() - 1)
    }

    /// Moves `hold` to the present.
    #[inline]
    pub fn hold(&mut self, hold: Hold) {
        let keeper = Keeper { hold, position: self.totals.position, ended: Ended::default() };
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
            held.regions = self.pins_regions.then(|| self.mappings.clone());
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
    fn hand_down(&mut self, count: usize, Ended { ids, youngest }: Ended) {
        const LOOK_AHEAD: usize = 16;
        match self.holds.keepers.get_mut(count.wrapping_sub(1)) {
            // As during a teardown, where it saves a cache miss for every block.
            Some(older) if youngest <= older.position => {
                older.ended.youngest = older.ended.youngest.max(youngest);
                return older.ended.ids.extend(ids);
            }
            _ => {}
        }
        for (index, &id) in ids.iter().enumerate() {
            ids.get(index + LOOK_AHEAD).inspect(|&&later| self.blocks.prefetch_block(later));
            self.keep_for_first(count, id);
        }
    }

    #[inline]
    pub fn held_totals(&self, hold: Hold) -> &Totals {
        &self.holds.held[hold.0].totals
    }

    #[inline(always)]
    pub(super) fn keep_for_holds(&mut self, id: BlockId) {
        self.blocks.mark_ended(id);
        self.keep_for_first(self.holds.keepers.len(), id);
    }

    #[inline]
    pub(super) fn keep_all_for_holds(&mut self, ids: &[BlockId]) {
        for &id in ids {
            self.keep_for_holds(id);
        }
    }

    /// Keeps an ended block if it was live at any of the `count` oldest holds.
    #[inline(always)]
    fn keep_for_first(&mut self, count: usize, id: BlockId) {
        let born = self.blocks.get(id).born;
        match self.holds.keepers.get_mut(count.wrapping_sub(1)) {
            Some(Keeper { position, ended, .. }) if born <= *position => {
                ended.youngest = ended.youngest.max(born);
                ended.ids.push(id);
            }
            _ => self.blocks.free(id),
        }
    }
}
