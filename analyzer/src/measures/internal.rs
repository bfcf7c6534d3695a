//! Internal fragmentation: what rounding and headers add to requests.
//!
//! The mean per allocation is Kolb's (2004), and small requests dominate it. The ratio by bytes
//! says what they cost.

use serde::Serialize;

use crate::Event;
use crate::heap_state::Stretch;
use crate::input::Metadata;

/// Each is `None` if the trace lacks allocated sizes, or no byte was requested.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Internal {
    /// The mean of allocated/requested − 1 over non-empty requests.
    pub mean_per_allocation: Option<f64>,
    /// Total allocated / total requested − 1.
    pub by_bytes: Option<f64>,
}

#[derive(Debug, Clone, Default)]
pub struct Tracker {
    has_allocated: bool,
    non_empty_requests: u64,
    sum_of_ratios: f64,
    requested: u128,
    slack: u128,
}

impl Tracker {
    pub fn new(meta: &Metadata) -> Tracker {
        Tracker { has_allocated: meta.has.allocated, ..Tracker::default() }
    }

    #[inline]
    pub fn after(&mut self, event: &Event) {
        if !event.op.is_allocation() || event.address == 0 {
            return;
        }
        self.slack += u128::from(event.slack);
        if event.size > 0 {
            self.requested += u128::from(event.size);
            self.non_empty_requests += 1;
            self.sum_of_ratios += f64::from(event.slack) / event.size as f64;
        }
    }

    /// As [`Tracker::after`] for each event of the stretch.
    pub fn skip(&mut self, stretch: &Stretch) {
        let (mut requested, mut slack, mut non_empty, mut ratios) = (0, 0, 0, self.sum_of_ratios);
        for allocation in stretch.allocations {
            requested += u64::from(allocation.size);
            slack += u64::from(allocation.slack);
            if allocation.size > 0 {
                non_empty += 1;
                ratios += f64::from(allocation.slack) / f64::from(allocation.size);
            }
        }
        self.requested += u128::from(requested);
        self.slack += u128::from(slack);
        self.non_empty_requests += non_empty;
        self.sum_of_ratios = ratios;
    }

    pub fn finish(&self) -> Internal {
        let known = self.has_allocated && self.requested > 0;
        Internal {
            mean_per_allocation: known.then(|| self.sum_of_ratios / self.non_empty_requests as f64),
            by_bytes: known.then(|| self.slack as f64 / self.requested as f64),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Op;

    #[test]
    fn worked_example() {
        let mut tracker = Tracker { has_allocated: true, ..Tracker::default() };
        for (op, address, size, slack) in [
            (Op::Malloc, 1, 8, 24),    // 3
            (Op::Realloc, 2, 120, 30), // 0.25
            (Op::Malloc, 3, 0, 10),    // counts by bytes only
            (Op::Malloc, 0, 999, 0),   // failed
            (Op::Inherited, 4, 1, 31), // the parent's request
            (Op::Free, 1, 0, 0),
        ] {
            tracker.after(&Event { slack, ..Event::new(op, address, size) });
        }
        let expected = Internal { mean_per_allocation: Some(1.625), by_bytes: Some(0.5) };
        assert_eq!(tracker.finish(), expected);
        assert_eq!(Tracker { has_allocated: false, ..tracker }.finish(), Internal::default());
    }
}
