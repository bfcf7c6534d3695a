//! What the compacting heap answers.

use core::fmt;

/// Whether a [`compact_while`](super::CompactingHeap::compact_while) ran to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compaction {
    /// There is nothing more to do until a block is freed or unlocked.
    Finished,
    /// The budget ran out. The next call resumes where this one stopped.
    Paused,
}

/// The compacting heap's counters. Sizes include headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CompactingStats {
    /// The usable part of the buffer.
    pub capacity: usize,
    /// Everything below the top, plus the handle table.
    pub size: usize,
    /// The sum of the holes below the top.
    pub free_bytes: usize,
    /// The number of free blocks. Neighbours count separately until a compaction merges them.
    pub holes: usize,
    /// The number of live blocks.
    pub blocks: usize,
    /// How many of those are locked.
    pub locked_blocks: usize,
    /// The compactions, asked for or automatic, that had work to do; each slice counts as one.
    pub compactions: u64,
    /// The bytes that they moved.
    pub bytes_moved: u64,
}

/// Why the compacting heap refused. No block's contents have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HandleError {
    /// The request does not fit.
    OutOfMemory,
    /// The alignment is not a power of two up to 256K.
    BadAlignment,
    /// The handle's block has been freed.
    Stale,
    /// The block is locked.
    Locked,
    /// The block is not locked.
    NotLocked,
}

impl fmt::Display for HandleError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OutOfMemory => "out of memory",
            Self::BadAlignment => "the alignment is not a power of two up to 256K",
            Self::Stale => "stale handle: its block has been freed",
            Self::Locked => "the block is locked",
            Self::NotLocked => "the block is not locked",
        })
    }
}

impl core::error::Error for HandleError {}
