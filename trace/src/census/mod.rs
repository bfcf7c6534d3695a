//! The payload of a census: what the kernel said of a process's memory at one moment.
//!
//! It is a series of pieces, each a [`Part`], a plain length, a stored length and the stored bytes.
//! A long list takes several pieces, so that a writer can stop between them.

mod read;
mod write;

use std::ops::Range;

pub use read::{Item, read, read_totals};
pub use write::CensusWriter;

/// A block's `lane` if the tracer took the census. Its `first_time` is then in ticks.
pub const FROM_INSIDE: u32 = 0;
/// The same if another process did. The time is then in nanoseconds of `CLOCK_MONOTONIC`.
pub const FROM_OUTSIDE: u32 = 1;
/// A block's `count` if it is the last census from outside before the program was asked to stop.
pub const BEFORE_STOP: u32 = 1;

/// The most ranges, in all lists together, that a census may have.
pub const MAX_RANGES: usize = 1 << 23;
/// The longest name of an area. A longer one is cut.
pub const MAX_NAME: usize = 1024;
const MAX_PIECE: usize = 32 << 10;
/// No address or size reaches this, so that sums cannot overflow.
const ADDRESS_LIMIT: u64 = 1 << 57;

/// What a piece holds. The numbers are part of the file format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Part {
    Totals = 1,
    Areas = 2,
    /// The anonymous pages that are in RAM.
    Resident = 3,
    /// Those of them that lie in huge pages.
    Huge = 4,
    /// Those in huge pages that hold only zeroes.
    Blank = 5,
    /// In a forked child, the resident pages that another process has too.
    Common = 6,
    /// The chunks in glibc's per-thread caches and fastbins.
    Cached = 7,
    /// The free tops of glibc's thread arenas.
    ArenaTops = 8,
}

impl Part {
    const ALL: [Part; 8] = {
        use Part::*;
        [Totals, Areas, Resident, Huge, Blank, Common, Cached, ArenaTops]
    };
}

/// All in bytes but `threads`. Only the two `tracer` figures count the tracer's own memory.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    pub anonymous: u64,
    pub file: u64,
    pub shared: u64,
    pub swapped: u64,
    pub proportional: Option<u64>,
    pub threads: u64,
    pub tracer_anonymous: u64,
    pub tracer_mapped: u64,
    /// Whether [`Part::Cached`] was read.
    pub has_cached: bool,
    /// Whether the process is known to have called `madvise` with `MADV_HUGEPAGE`.
    pub asked_for_huge_pages: bool,
}

impl Totals {
    pub fn resident(&self) -> u64 {
        self.anonymous + self.file + self.shared
    }
}

/// What an area is used for. The numbers are part of the file format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Use {
    Anonymous = 0,
    Heap = 1,
    Stack = 2,
    Data = 3,
    File = 4,
    Shared = 5,
}

/// A range of addresses with one use.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Area<'a> {
    pub range: Range<u64>,
    pub used_for: Use,
    /// For [`Use::Shared`], its resident bytes.
    pub shared: u64,
    pub name: &'a [u8],
}

impl Area<'_> {
    pub fn new(range: Range<u64>, used_for: Use, shared: u64, name: &[u8]) -> Area<'_> {
        Area { range, used_for, shared, name }
    }
}
