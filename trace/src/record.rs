//! The fixed-size unit that rings hold and blocks encode.

use crate::Op;

/// The lane that holds the [`Op::Frame`] records. The n-th of them is frame `FIRST_FRAME + n`.
pub const FRAME_LANE: u32 = 0;
/// The caller of the outermost frame of a whole stack; as a stack id, no stack at all.
pub const STACK_ROOT: u32 = 0;
/// The caller of a frame past which the unwinder could not go.
pub const STACK_CUT: u32 = 1;
/// The caller of the last frame that the depth limit allowed.
pub const STACK_TRUNCATED: u32 = 2;
pub const FIRST_FRAME: u32 = 3;

/// One record. A call is one record, after any that say more about it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Record {
    /// In clock ticks. It never falls within a lane.
    pub time: u64,
    pub address: u64,
    pub size: u64,
    /// Bytes really allocated, header included, less `size`.
    pub slack: u32,
    /// The id of the innermost frame.
    pub stack: u32,
    /// Threads are numbered from 1 in the order of their first calls.
    pub thread: u32,
    /// The arena or heap that holds the block.
    pub pool: u16,
    /// The code of an [`Op`].
    pub op: u8,
    /// The base-2 logarithm of the alignment asked for; 0 for none.
    pub align_log2: u8,
}

impl Record {
    #[inline]
    pub fn new(op: Op, address: u64, size: u64) -> Record {
        Record { op: op as u8, address, size, ..Record::default() }
    }

    /// Every field but time and address, which few records differ in.
    #[inline]
    pub(crate) fn shape(&self) -> [u64; 3] {
        [
            self.size,
            u64::from(self.slack) | u64::from(self.stack) << 32,
            u64::from(self.thread)
                | u64::from(self.pool) << 32
                | u64::from(self.op) << 48
                | u64::from(self.align_log2) << 56,
        ]
    }
}
