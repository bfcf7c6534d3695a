//! What readers work with: one whole call, or one observation.

use crate::{Op, Record};

/// One thing that happened. [`Op`] says what `address` and `size` hold for each kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Event {
    /// Nanoseconds since the trace began: when a free started, or when an allocation ended.
    pub time: u64,
    pub address: u64,
    /// The block that a realloc resized; otherwise 0.
    pub old_address: u64,
    pub size: u64,
    /// Bytes really allocated, header included, less `size`.
    pub slack: u32,
    pub stack: u32,
    pub thread: u32,
    /// Nanoseconds in the call, if the trace has timing.
    pub duration: u32,
    pub pool: u16,
    pub op: Op,
    /// The base-2 logarithm of the alignment asked for; 0 for none.
    pub align_log2: u8,
}

impl Event {
    /// An event of thread 1 at time 0.
    pub fn new(op: Op, address: u64, size: u64) -> Event {
        Event::from_record(op, &Record { thread: 1, ..Record::new(op, address, size) })
    }

    pub fn heap_change(pool: u16, bytes: i64) -> Event {
        Event { pool, ..Event::new(Op::HeapChange, 0, bytes as u64) }
    }

    /// The time stays in the record's unit.
    #[inline]
    pub fn from_record(op: Op, record: &Record) -> Event {
        let Record { time, address, size, slack, stack, thread, pool, align_log2, .. } = *record;
        let (old_address, duration) = (0, 0);
        Event {
            time,
            address,
            old_address,
            size,
            slack,
            stack,
            thread,
            duration,
            pool,
            op,
            align_log2,
        }
    }

    /// The call's own record, without those for `old_address` and `duration`.
    pub fn to_record(&self) -> Record {
        let Event { time, address, size, slack, stack, thread, pool, op, align_log2, .. } = *self;
        Record { time, address, size, slack, stack, thread, pool, op: op as u8, align_log2 }
    }

    /// The bytes really allocated, header included.
    #[inline]
    pub fn allocated(&self) -> u64 {
        self.size.saturating_add(self.slack.into())
    }

    pub fn alignment(&self) -> Option<u64> {
        (self.align_log2 != 0).then(|| 1 << self.align_log2.min(63))
    }

    /// An allocation that gave no memory, and left any block it was to resize as it was.
    #[inline]
    pub fn failed(&self) -> bool {
        self.op.is_allocation() && self.address == 0 && (self.size != 0 || self.old_address == 0)
    }

    /// The block that this event ends.
    #[inline]
    pub fn released(&self) -> Option<u64> {
        match self.op {
            Op::Free => Some(self.address),
            Op::Realloc if self.old_address != 0 && !self.failed() => Some(self.old_address),
            _ => None,
        }
    }

    /// The block that this event begins.
    #[inline]
    pub fn acquired(&self) -> Option<u64> {
        let begins = self.op.is_allocation() || self.op == Op::Inherited;
        (begins && self.address != 0).then_some(self.address)
    }
}
