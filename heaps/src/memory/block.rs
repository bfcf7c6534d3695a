//! What describes a block: its extent, and its first word.

use super::{BASE, PREV_FREE, SIZE_BITS, USED};
use crate::heap::Corruption;

/// A block: its position and its whole size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Span {
    pub at: usize,
    pub size: usize,
}

impl Span {
    #[inline(always)]
    pub fn between(at: usize, end: usize) -> Self {
        debug_assert!(at <= end);
        Self { at, size: end - at }
    }

    #[inline(always)]
    pub fn end(self) -> usize {
        self.at + self.size
    }

    /// One step of an invariant check.
    pub fn require(self, holds: bool, problem: &'static str) -> Result<(), Corruption> {
        Corruption::unless(holds, self.at - BASE, problem)
    }
}

/// The first word of a block.
#[derive(Clone, Copy)]
pub(crate) struct Tag(pub(super) u64);

impl Tag {
    #[inline(always)]
    pub fn size(self) -> usize {
        (self.0 & ((1 << SIZE_BITS) - 4)) as usize
    }

    #[inline(always)]
    pub fn flags(self) -> u64 {
        self.0 & (USED | PREV_FREE)
    }

    #[inline(always)]
    pub fn is_used(self) -> bool {
        self.0 & USED != 0
    }

    #[inline(always)]
    pub fn follows_free(self) -> bool {
        self.0 & PREV_FREE != 0
    }
}
