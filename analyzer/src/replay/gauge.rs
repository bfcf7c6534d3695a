//! Feeds a replay's sizes to the measures that `frag` uses.

use tracemalloc_trace::{Event, Op};

use crate::heap::Totals;
use crate::input::{Features, Metadata};
use crate::measures::fragmentation::{Summary, Tracker};

/// Allocates nothing, so that a worker can use it.
pub struct Gauge {
    tracker: Tracker,
    totals: Totals,
    /// Any event after which the totals count.
    call: Event,
}

impl Gauge {
    pub fn new() -> Gauge {
        let has = Features { heap_size: true, ..Features::default() };
        let tracker = Tracker::new(&Metadata { has, ..Metadata::default() });
        Gauge { tracker, totals: Totals::default(), call: Event::new(Op::Malloc, 0, 0) }
    }

    #[inline(always)]
    pub fn note(&mut self, allocated_total: u64, live: u64, heap: u64) {
        self.totals.allocated_total = allocated_total;
        self.totals.live_requested = live;
        // With no size reported, the totals take this for the size of the heap.
        self.totals.live_allocated = heap.max(live);
        self.tracker.after(&self.call, &self.totals);
    }

    pub fn summary(&self) -> Summary {
        self.tracker.finish(&self.totals)
    }
}
