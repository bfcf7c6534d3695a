//! Starts from the peaks and the mean of the events that were folded away.

use super::Tracker;
use crate::input::Metadata;

impl Tracker {
    pub(super) fn after_past(mut self, meta: &Metadata) -> Tracker {
        if let Some(past) = meta.past() {
            for level in &past.levels {
                self.note(0, level.live_requested, level.heap.unwrap_or(0));
            }
            self.clock = past.allocated_bytes;
            self.integral = past.mean_fragmentation * past.allocated_bytes as f64;
        }
        self
    }
}
