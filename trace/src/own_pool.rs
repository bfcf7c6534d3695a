//! What a program reports of a pool that it manages itself.
//!
//! These records have codes that [`crate::Op`] lacks, so a reader that knows only malloc skips them.

use crate::Record;

/// The topic of the note that describes a pool.
pub const TOPIC: &str = "own_pool";
/// Pools have the ids from 1 up to this.
pub const MAX_ID: u16 = 63;

/// A flag: the pool can give back only whole regions, and not single pages.
pub const WHOLE_REGIONS: u32 = 1;
/// A flag: the pool reports no regions. Its memory is each mapping in which it puts a block.
pub const OWN_MAPPINGS: u32 = 2;
/// A flag: the pool reports the free of every block, so a reader need not keep a list of them.
pub const SINGLE_FREES: u32 = 4;

/// The kinds of record. Each has a start in `address` and the pool's id in `pool`, and all but
/// [`Report::Free`] have a length in `size`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
#[non_exhaustive]
pub enum Report {
    /// With a stack and slack, like a malloc.
    Alloc = 24,
    Free = 25,
    /// Frees every block that starts in the range.
    FreeAll = 26,
    AddRegion = 27,
    /// Also frees the blocks there.
    RemoveRegion = 28,
}

impl Report {
    #[inline]
    pub fn from_code(code: u8) -> Option<Report> {
        use Report::*;
        let index = code.wrapping_sub(Alloc as u8);
        [Alloc, Free, FreeAll, AddRegion, RemoveRegion].get(usize::from(index)).copied()
    }

    #[inline(always)]
    pub fn record(self, pool: u16, address: u64, size: u64) -> Record {
        Record { op: self as u8, pool, address, size, ..Record::default() }
    }
}
