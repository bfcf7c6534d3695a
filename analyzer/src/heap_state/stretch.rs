//! A stretch of ordinary calls that have been applied to the table of blocks, but not yet to the
//! totals.
//!
//! The totals and the holds follow, in one jump or event by event. So a hold can still be put on
//! any moment of the stretch.

use tracemalloc_trace::Event;

use super::{Block, BlockId, HeapState, Totals};

/// A block that begins in a stretch.
#[derive(Debug, Clone, Copy, Default)]
pub struct Allocation {
    /// The live requested bytes after its event.
    pub live: u64,
    pub size: u32,
    pub slack: u32,
    /// The index of its event in the stretch.
    pub(super) index: u32,
    /// How many blocks have ended in the stretch by then.
    pub(super) ends: u32,
}

/// A block that ends in a stretch. The fields are as in an [`Allocation`].
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct End {
    pub live: u64,
    pub slack: u32,
    pub index: u32,
}

/// The lowest and highest totals, over the moment before a stretch and that after each of its
/// events.
#[derive(Debug, Clone, Copy)]
pub struct Extremes {
    pub lowest_live: u64,
    /// How many of the events lead to the first moment with the lowest live bytes.
    pub events_to_lowest: usize,
    pub highest_live: u64,
    pub most_blocks: u64,
}

/// Successful calls that follow another call, and change no pool's size.
pub struct Stretch<'a> {
    pub events: &'a [Event],
    pub allocations: &'a [Allocation],
    pub extremes: Extremes,
    /// The totals after the last event.
    pub end: Totals,
    /// False if the heap size may follow the blocks, as a sampled one does when it is too small.
    pub(super) keeps_size: bool,
    pub(super) heap: &'a mut HeapState,
    /// What the heap's totals still lack.
    ahead: Calls<'a>,
    counted: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Calls<'a> {
    pub events: &'a [Event],
    pub allocations: &'a [Allocation],
    pub ends: &'a [End],
    /// One for each end.
    pub ended: &'a [BlockId],
}

impl<'a> Calls<'a> {
    /// Takes the first `count` events, which are those with an index below `limit`.
    #[inline(always)]
    fn split_off(&mut self, count: usize, limit: u32) -> Calls<'a> {
        fn first<'a, T>(items: &mut &'a [T], count: usize) -> &'a [T] {
            items.split_off(..count).unwrap_or_default()
        }
        let allocations = self.allocations.partition_point(|it| it.index < limit);
        let ends = self.ends.partition_point(|end| end.index < limit);
        Calls {
            events: first(&mut self.events, count),
            allocations: first(&mut self.allocations, allocations),
            ends: first(&mut self.ends, ends),
            ended: first(&mut self.ended, ends),
        }
    }

    /// Returns the slack of the allocations.
    #[inline(always)]
    fn add_to(&self, totals: &mut Totals) -> u64 {
        let Some(last) = self.events.last() else { return 0 };
        let (calls, allocations) = (self.events.len() as u64, self.allocations.len() as u64);
        totals.time = last.time;
        totals.position += calls;
        totals.calls += calls;
        totals.allocations += allocations;
        totals.frees += calls - allocations;
        totals.live_blocks = totals.live_blocks + allocations - self.ends.len() as u64;

        let mut new_slack = 0;
        for allocation in self.allocations {
            totals.allocated_total += u64::from(allocation.size);
            new_slack += u64::from(allocation.slack);
        }
        let ended_slack: u64 = self.ends.iter().map(|end| u64::from(end.slack)).sum();
        let slack = totals.live_allocated - totals.live_requested + new_slack - ended_slack;
        let last_allocation = self.allocations.last().map(|last| (last.index, last.live));
        let last_end = self.ends.last().map(|last| (last.index, last.live));
        totals.live_requested = last_allocation.max(last_end).map_or(0, |(_, live)| live);
        totals.live_allocated = totals.live_requested + slack;
        new_slack
    }

    fn extremes(&self, before: &Totals) -> Extremes {
        let (mut lowest_live, mut events_to_lowest) = (before.live_requested, 0);
        for end in self.ends {
            if end.live < lowest_live {
                (lowest_live, events_to_lowest) = (end.live, end.index as usize + 1);
            }
        }
        let (mut highest_live, mut most_added) = (before.live_requested, 0);
        for (count, allocation) in (1..).zip(self.allocations) {
            highest_live = highest_live.max(allocation.live);
            most_added = most_added.max(count - i64::from(allocation.ends));
        }
        let most_blocks = before.live_blocks + most_added as u64;
        Extremes { lowest_live, events_to_lowest, highest_live, most_blocks }
    }
}

impl<'a> Stretch<'a> {
    pub(super) fn new(heap: &'a mut HeapState, calls: Calls<'a>) -> Stretch<'a> {
        let (before, mut end) = (&heap.totals, heap.totals);
        let extremes = calls.extremes(before);
        let most_slack = before.live_allocated - before.live_requested + calls.add_to(&mut end);
        let keeps_size = extremes.highest_live + most_slack <= end.heap_as_reported();
        let Calls { events, allocations, .. } = calls;
        Stretch { events, allocations, extremes, end, keeps_size, heap, ahead: calls, counted: 0 }
    }

    /// The heap with the totals and holds that the first `count` events give it. It never goes back.
    #[inline]
    pub fn heap_after(&mut self, count: usize) -> &mut HeapState {
        if count > self.counted {
            let calls = self.ahead.split_off(count - self.counted, count as u32);
            calls.add_to(&mut self.heap.totals);
            self.heap.keep_all_for_holds(calls.ended);
            self.counted = count;
        }
        self.heap
    }

    /// The heap after one more event. That is faster than [`Stretch::heap_after`].
    #[inline(always)]
    pub(super) fn step(&mut self) -> &mut HeapState {
        let Some(event) = self.ahead.events.split_off_first() else { return self.heap };
        self.counted += 1;
        self.heap.totals.position += 1;
        self.heap.totals.time = event.time;
        self.heap.totals.count(event);
        if let Some(&id) = event.released().and_then(|_| self.ahead.ended.split_off_first()) {
            self.ahead.ends.split_off_first();
            self.heap.end(id);
        }
        if event.acquired().and_then(|_| self.ahead.allocations.split_off_first()).is_some() {
            self.heap.totals.add(&Block::new(event, 0), false);
        }
        self.heap
    }

    pub(super) fn jump_to_end(self) {
        self.heap.keep_all_for_holds(self.ahead.ended);
        self.heap.totals = self.end;
    }
}
