//! The four measures of external fragmentation.
//!
//! Johnstone and Wilson, "The Memory Fragmentation Problem: Solved?" (1998). H is the heap size and
//! L the live requested bytes, both after each event. Time is counted in bytes allocated, and of
//! equal peaks the first counts.

mod past;

use serde::Serialize;

use crate::Event;
use crate::heap_state::{Allocation, Stretch, Totals, is_settled};
use crate::input::Metadata;

/// Each is `None` without a heap size, or where nothing was live.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Fragmentation {
    /// The mean over time of H/L − 1.
    pub average: Option<f64>,
    /// H/L − 1 when L peaks.
    pub at_peak_live: Option<f64>,
    /// H/L − 1 when H peaks.
    pub at_peak_heap: Option<f64>,
    /// max H / max L − 1.
    pub peak_to_peak: Option<f64>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Summary {
    pub peak_live_bytes: u64,
    pub final_live_bytes: u64,
    pub peak_heap_bytes: Option<u64>,
    pub final_heap_bytes: Option<u64>,
    pub fragmentation: Fragmentation,
}

#[derive(Debug, Clone, Copy, Default)]
struct Level {
    heap: u64,
    live: u64,
}

impl Level {
    fn fragmentation(self) -> Option<f64> {
        (self.live > 0).then(|| (self.heap - self.live) as f64 / self.live as f64)
    }
}

#[derive(Debug, Clone)]
pub struct Tracker {
    has_heap_size: bool,
    at_peak_live: Level,
    at_peak_heap: Level,
    last: Level,
    /// The bytes allocated so far, and the sum over them of H/L − 1.
    clock: u64,
    integral: f64,
}

impl Tracker {
    pub fn new(meta: &Metadata) -> Tracker {
        Tracker { has_heap_size: meta.has.heap_size, ..Tracker::with_heap_size() }.after_past(meta)
    }

    pub fn with_heap_size() -> Tracker {
        Tracker {
            has_heap_size: true,
            at_peak_live: Level::default(),
            at_peak_heap: Level::default(),
            last: Level::default(),
            clock: 0,
            integral: 0.0,
        }
    }

    /// Call it with each event, and the totals once the heap has applied it.
    #[inline]
    pub fn after(&mut self, event: &Event, totals: &Totals) {
        if is_settled(event) {
            self.note(totals.allocated_total, totals.live_requested, totals.heap());
        }
    }

    /// As [`Tracker::after`] for each event of the stretch.
    pub fn skip(&mut self, stretch: &Stretch) {
        let (heap, highest) = (stretch.end.heap(), stretch.extremes.highest_live);
        if highest > self.at_peak_live.live {
            self.at_peak_live = Level { heap, live: highest };
        }
        let mut integral = self.integral;
        // Both values fit an i64, which converts to f64 much faster than a u64.
        for &Allocation { size, live, .. } in stretch.allocations.iter().filter(|it| it.size > 0) {
            integral += f64::from(size) * ((heap - live) as i64 as f64 / live as i64 as f64);
        }
        (self.integral, self.clock) = (integral, stretch.end.allocated_total);
        self.last = Level { heap, live: stretch.end.live_requested };
    }

    /// For a caller with sizes of its own, as in a replay. It allocates nothing.
    #[inline(always)]
    pub fn note(&mut self, allocated_total: u64, live: u64, heap: u64) {
        let now = Level { heap: heap.max(live), live };
        self.last = now;
        if now.live > self.at_peak_live.live {
            self.at_peak_live = now;
        }
        if now.heap > self.at_peak_heap.heap {
            self.at_peak_heap = now;
        }
        if allocated_total > self.clock {
            let elapsed = allocated_total - self.clock;
            self.integral += elapsed as f64 * now.fragmentation().unwrap_or(0.0);
            self.clock = allocated_total;
        }
    }

    pub fn finish(&self, totals: &Totals) -> Summary {
        let mut all = self.clone();
        all.note(totals.allocated_total, totals.live_requested, totals.heap());
        all.summary()
    }

    /// Up to the last sizes that were noted.
    pub fn summary(&self) -> Summary {
        let peaks = Level { heap: self.at_peak_heap.heap, live: self.at_peak_live.live };
        let fragmentation = Fragmentation {
            average: (self.clock > 0).then(|| self.integral / self.clock as f64),
            at_peak_live: self.at_peak_live.fragmentation(),
            at_peak_heap: self.at_peak_heap.fragmentation(),
            peak_to_peak: peaks.fragmentation(),
        };
        Summary {
            peak_live_bytes: peaks.live,
            final_live_bytes: self.last.live,
            peak_heap_bytes: self.has_heap_size.then_some(peaks.heap),
            final_heap_bytes: self.has_heap_size.then_some(self.last.heap),
            fragmentation: if self.has_heap_size { fragmentation } else { Default::default() },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Op;
    use crate::heap_state::HeapState;
    use crate::input::Trace;

    fn summary(trace: &Trace) -> Summary {
        let (mut heap, mut tracker) = (HeapState::new(&trace.meta), Tracker::new(&trace.meta));
        let follow = |event: &Event| {
            heap.apply(event);
            tracker.after(event, heap.totals());
        };
        trace.for_each(follow).unwrap();
        tracker.finish(heap.totals())
    }

    fn example() -> Trace {
        Trace::of_events(vec![
            Event::heap_change(0, 500),
            Event::new(Op::Malloc, 1, 100), // H/L − 1 = 4 for 100 bytes
            Event::new(Op::Malloc, 2, 300), // 0.25 for 300 bytes: the peak of L
            Event::new(Op::Free, 2, 0),
            Event::heap_change(0, 100),
            Event::new(Op::Malloc, 3, 100), // 2 for 100 bytes: the peak of H
            Event::new(Op::Free, 1, 0),
            Event::new(Op::Malloc, 4, 300), // 0.5 for 300 bytes: both peaks again
            Event::heap_change(0, -450),
            Event::new(Op::Free, 4, 0),
        ])
    }

    #[test]
    fn worked_example() {
        let fragmentation = Fragmentation {
            average: Some((400.0 + 75.0 + 200.0 + 150.0) / 800.0),
            at_peak_live: Some(0.25),
            at_peak_heap: Some(2.0),
            peak_to_peak: Some(0.5),
        };
        let expected = Summary {
            peak_live_bytes: 400,
            final_live_bytes: 100,
            peak_heap_bytes: Some(600),
            final_heap_bytes: Some(150),
            fragmentation,
        };
        assert_eq!(summary(&example()), expected);
    }

    #[test]
    fn unknown_without_a_heap_size_or_live_bytes() {
        let mut trace = example();
        trace.meta.has.heap_size = false;
        let expected =
            Summary { peak_live_bytes: 400, final_live_bytes: 100, ..Summary::default() };
        assert_eq!(summary(&trace), expected);
        assert_eq!(summary(&Trace::of_events(Vec::new())).fragmentation, Fragmentation::default());
    }
}
