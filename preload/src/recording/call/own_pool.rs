//! The hot path of a pool that the program manages itself.

use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_trace::Record;
use tracemalloc_trace::own_pool::Report;

use super::{Call, LARGE};
use crate::processor::Caller;

impl<const USUAL: bool> Call<USUAL> {
    /// For a block that the pool has just handed out. `taken` includes its rounding.
    #[inline(always)]
    pub fn pool_alloc(self, pool: u16, block: usize, size: usize, taken: usize, caller: Caller) {
        if self.session().paused.load(Relaxed) {
            let time = self.stamp();
            return self.leave(time, None);
        }
        let stack = self.lane.capture_stack(caller);
        let slack = taken.saturating_sub(size).min(u32::MAX as usize) as u32;
        let record = Report::Alloc.record(pool, block as u64, size as u64);
        self.pool_record(Record { stack, slack, ..record });
    }

    /// Records any report but an allocation, even while recording is paused.
    #[inline(always)]
    pub fn pool_report(self, report: Report, pool: u16, start: usize, len: usize) {
        self.pool_record(report.record(pool, start as u64, len as u64));
    }

    #[inline(always)]
    fn pool_record(self, record: Record) {
        let time = self.stamp();
        self.lane.push(time, record);
        if record.size >= LARGE as u64 {
            self.lane.hurry_chores();
        }
        self.leave(time, None);
    }
}
