//! Which requests made the heap larger than it had ever been. Mmapped blocks do not count.

use foldhash::HashMap;

use crate::heap_state::Totals;
use crate::input::Metadata;
use crate::{Event, Op};

/// glibc's initial mmap threshold. A request this large grows an arena only after glibc has raised
/// the threshold.
pub const LARGE_REQUEST: u64 = 128 << 10;
/// malloc aligns every block to 16 bytes.
const NATURAL_ALIGN_LOG2: u8 = 4;

#[derive(Debug, Clone, Default)]
pub struct Growth {
    pub by_large_requests: u64,
    /// By stack: growth for aligned requests while at least a quarter of the heap, and more than
    /// they asked for, was free.
    pub despite_room: HashMap<u32, u64>,
}

#[derive(Clone, Default)]
pub(crate) struct Tracker {
    growth: Growth,
    size: i64,
    highest: i64,
    /// Growth that will be charged to the next allocation.
    pending: u64,
    /// In a sample, the time of that growth. The call that caused it is often not recorded, so an
    /// allocation at a later time is not charged.
    pending_at: Option<u64>,
}

impl Tracker {
    pub fn new(meta: &Metadata) -> Tracker {
        Tracker { pending_at: meta.sample().map(|_| 0), ..Tracker::default() }
    }

    #[inline]
    pub fn after(&mut self, event: &Event, totals: &Totals) {
        if let Some(time) = self.pending_at.as_mut().filter(|time| **time != event.time) {
            (*time, self.pending) = (event.time, 0);
        }
        if event.op == Op::HeapChange {
            self.size = self.size.saturating_add(event.size as i64);
            let gain = self.size.saturating_sub(self.highest).max(0);
            self.highest += gain;
            // An event of thread 0 only restores the size that the heap had when the trace was
            // folded.
            self.pending += if event.thread == 0 { 0 } else { gain as u64 };
        } else if self.pending > 0 && event.op.is_allocation() {
            self.charge(event, totals);
        }
    }

    /// Whether the next allocation is to be charged.
    pub fn is_waiting(&self) -> bool {
        self.pending > 0
    }

    #[cold]
    fn charge(&mut self, event: &Event, totals: &Totals) {
        let gain = std::mem::take(&mut self.pending);
        if event.size >= LARGE_REQUEST {
            self.growth.by_large_requests += gain;
        }
        let free = totals.heap() - totals.live_allocated;
        if event.align_log2 > NATURAL_ALIGN_LOG2 && free >= event.size.max(totals.heap() / 4) {
            *self.growth.despite_room.entry(event.stack).or_default() += gain;
        }
    }

    pub fn finish(self) -> Growth {
        self.growth
    }
}
