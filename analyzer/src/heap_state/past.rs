//! Carries the running sums across a fold.

use super::Totals;
use crate::input::{Metadata, Past};

impl Totals {
    /// Before the trace's first event. The live blocks come as events.
    pub(super) fn at_start(meta: &Metadata) -> Totals {
        let mut totals = Totals::default();
        if let Some(past) = meta.past() {
            (totals.calls, totals.allocations) = (past.calls, past.allocations);
            (totals.frees, totals.failed_allocations) = (past.frees, past.failed_allocations);
            totals.unmatched_frees = past.unmatched_frees;
            totals.frees_of_unrecorded = past.frees_of_unrecorded;
            totals.missing_frees = past.missing_frees;
            (totals.allocated_total, totals.peak_rss) = (past.allocated_bytes, past.peak_rss_bytes);
        }
        totals
    }

    /// Only its sums are filled in.
    pub(crate) fn as_past(&self) -> Past {
        Past {
            calls: self.calls,
            allocations: self.allocations,
            frees: self.frees,
            failed_allocations: self.failed_allocations,
            unmatched_frees: self.unmatched_frees,
            frees_of_unrecorded: self.frees_of_unrecorded,
            missing_frees: self.missing_frees,
            allocated_bytes: self.allocated_total,
            peak_rss_bytes: self.peak_rss,
            ..Past::default()
        }
    }
}
