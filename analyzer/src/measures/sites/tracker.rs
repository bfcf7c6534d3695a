//! Counts each stack's allocations as the events go by.

use foldhash::HashMap;

use super::{Grouping, StackTotals};
use crate::heap_state::{Block, HeapState, Step};
use crate::{Event, Op};

/// Gives the cumulative keys. Add a snapshot and the leaks to its totals for the others.
#[derive(Debug, Clone, Default)]
pub struct Tracker {
    pub totals: StackTotals,
    /// By thread: when its latest block was born.
    latest: HashMap<u32, u64>,
}

impl Tracker {
    pub fn by(grouping: Grouping) -> Tracker {
        Tracker { totals: StackTotals::by(grouping), ..Tracker::default() }
    }

    /// Call it with each event, and the step that the heap took for it.
    #[inline]
    pub fn after(&mut self, event: &Event, step: &Step, heap: &HeapState) {
        self.after_keeping(event, step, heap, |_| true);
    }

    /// Counts only the blocks that `keep` accepts.
    #[inline]
    pub fn after_keeping(
        &mut self,
        event: &Event,
        step: &Step,
        heap: &HeapState,
        keep: impl Fn(&Block) -> bool,
    ) {
        if let Some((_, block)) = &step.ended
            && self.latest.get(&block.thread) == Some(&block.born)
            && keep(block)
        {
            let usage = self.totals.of(block);
            usage.temporary_bytes = usage.temporary_bytes.saturating_add(block.requested);
            usage.temporaries += 1;
        }
        if let Some(id) = step.begun
            && event.op != Op::Inherited
        {
            let block = heap.block(id);
            self.latest.insert(block.thread, block.born);
            if keep(block) {
                let usage = self.totals.of(block);
                usage.allocated_bytes = usage.allocated_bytes.saturating_add(block.requested);
                usage.allocations += 1;
            }
        }
    }
}
