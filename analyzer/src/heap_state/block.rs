//! One block of the heap.

use tracemalloc_trace::Event;

use crate::input::MAX_BLOCK_SIZE;

/// Ids are small and are reused, so they can index a `Vec` of whatever else a measure keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct BlockId(pub(super) u32);

impl BlockId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Block {
    pub address: u64,
    pub requested: u64,
    /// The [`super::Totals::position`] of the event that began it.
    pub born: u64,
    pub slack: u32,
    pub stack: u32,
    pub thread: u32,
    pub pool: u16,
    pub align_log2: u8,
    pub(super) is_live: bool,
}

impl Block {
    #[inline]
    pub(super) fn new(event: &Event, born: u64) -> Block {
        let Event { address, slack, stack, thread, pool, align_log2, .. } = *event;
        let requested = event.size.min(MAX_BLOCK_SIZE);
        Block { address, requested, born, slack, stack, thread, pool, align_log2, is_live: true }
    }

    /// Header and rounding included.
    #[inline]
    pub fn allocated(&self) -> u64 {
        self.requested + u64::from(self.slack)
    }
}
