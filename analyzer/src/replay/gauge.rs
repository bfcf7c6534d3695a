//! Feeds a replay's sizes to the measures that `frag` uses, and decides when to take a point.

use tracemalloc_trace::{Event, Op};

use super::script;
use crate::heap::Totals;
use crate::input::{Features, Metadata};
use crate::measures::fragmentation::{Summary, Tracker};

/// Allocates nothing, so that a worker can use it.
pub struct Gauge {
    tracker: Tracker,
    totals: Totals,
}

impl Gauge {
    pub fn new() -> Gauge {
        let has = Features { heap_size: true, ..Features::default() };
        let tracker = Tracker::new(&Metadata { has, ..Metadata::default() });
        Gauge { tracker, totals: Totals::default() }
    }

    #[inline(always)]
    pub fn note(&mut self, allocated_total: u64, live: u64, heap: u64) {
        self.totals.allocated_total = allocated_total;
        self.totals.live_requested = live;
        // With no size reported, the totals take this for the size of the heap.
        self.totals.live_allocated = heap.max(live);
        self.tracker.after(&Event::new(Op::Malloc, 0, 0), &self.totals);
    }

    pub fn summary(&self) -> Summary {
        self.tracker.finish(&self.totals)
    }
}

/// Spreads up to about `points` points over a script: half by bytes allocated, and half by
/// operations, since bytes stand still while a program frees. The peak and the end always get one.
pub struct Pace {
    totals: script::Totals,
    bytes_step: u64,
    operations_step: u64,
    next_bytes: u64,
    next_operations: u64,
}

impl Pace {
    pub fn new(totals: &script::Totals, points: u64) -> Pace {
        let half = (points / 2).max(1);
        let bytes_step = totals.allocated.div_ceil(half).max(1);
        let every_one = points >= totals.operations;
        let operations_step = if every_one { 1 } else { totals.operations.div_ceil(half) };
        Pace { totals: *totals, bytes_step, operations_step, next_bytes: 0, next_operations: 0 }
    }

    #[inline(always)]
    pub fn is_due(&mut self, operations: u64, allocated: u64) -> bool {
        let due = allocated > self.next_bytes
            || operations >= self.next_operations
            || operations == self.totals.peak_after
            || operations == self.totals.operations;
        if due {
            self.next_bytes = allocated.saturating_add(self.bytes_step);
            self.next_operations = operations + self.operations_step;
        }
        due
    }
}
