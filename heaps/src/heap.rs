//! What every heap can do.

use core::fmt;
use core::ptr::NonNull;

/// A heap whose blocks stay where they are put.
pub trait Heap {
    /// Returns at least `size` bytes aligned to `align` and to the heap's own alignment; `None` if
    /// they do not fit or `align` is not a power of two. A size of 0 gets a block of its own.
    fn allocate(&mut self, size: usize, align: usize) -> Option<NonNull<u8>>;

    /// Frees a block. On an error the heap is unchanged.
    ///
    /// # Safety
    ///
    /// Nothing may use the block afterwards. Any pointer may be passed, but the check is a safety
    /// net and no guarantee: a stale pointer whose address has been handed out again frees the new
    /// block, and a payload can imitate a header (by a 1 in 2²⁴ chance with 16-byte alignment,
    /// easily with the 32-bit layouts).
    unsafe fn free(&mut self, ptr: NonNull<u8>) -> Result<(), HeapError>;

    /// Resizes a block, in place where the policy allows. If it moves, it is aligned to `align`.
    /// On an error the block is untouched.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free); after a success only the returned pointer may be used.
    unsafe fn reallocate(
        &mut self,
        ptr: NonNull<u8>,
        size: usize,
        align: usize,
        payload: Payload,
    ) -> Result<NonNull<u8>, HeapError>;

    /// Measures a live block.
    ///
    /// # Safety
    ///
    /// If `ptr` is not a live block, the bytes in front of it are read all the same, so no other
    /// thread may be writing them.
    unsafe fn block_info(&self, ptr: NonNull<u8>) -> Result<BlockInfo, HeapError>;

    /// The bytes of bookkeeping in front of every pointer.
    fn header_size(&self) -> usize;

    /// Whether `ptr` is in this heap's region, below or above the top.
    fn contains(&self, ptr: *const u8) -> bool;

    /// The distance from the region's base to the top. Constant time.
    fn size(&self) -> usize;

    /// Size and free space. Constant or logarithmic time, except that `tlsf` walks one list.
    fn stats(&self) -> Stats;

    /// The largest request, at the heap's own alignment, that would succeed now, counting growth
    /// up to the limit; 0 if none would. Constant or logarithmic time.
    fn largest_allocatable(&self) -> usize;

    /// Gives back every whole growth step of a free top, and returns how many bytes that was.
    fn trim(&mut self) -> usize;

    /// Sets the size past which the heap does not grow, and returns the value now in force: at
    /// most the hard limit. A heap that is already larger keeps its blocks.
    fn set_soft_limit(&mut self, bytes: usize) -> usize;

    /// Walks every block and verifies the heap's invariants.
    fn check(&self) -> Result<(), Corruption>;
}

/// Whether a block that moves takes its contents along.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    /// Copy them, as `realloc` does.
    Copy,
    /// Leave them, for a replay that never reads them.
    Skip,
}

/// The extent of one live block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BlockInfo {
    /// The bytes from the pointer to the end of the block.
    pub usable: usize,
    /// The whole block, header included. It starts `footprint - usable` bytes before the pointer.
    pub footprint: usize,
}

/// A heap's free space. Free blocks are measured whole, with the room for their headers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// The heap's size.
    pub size: usize,
    /// The sum of all free blocks.
    pub free_bytes: usize,
    /// The largest free block.
    pub largest_free: usize,
    /// The number of free blocks, a free top included.
    pub holes: usize,
}

/// Why an operation on an existing block failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HeapError {
    /// The new size does not fit.
    OutOfMemory,
    /// The block has been freed already.
    DoubleFree,
    /// No block starts there. It may have been freed so long ago that no trace of it is left.
    InvalidPointer,
}

impl fmt::Display for HeapError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OutOfMemory => "out of memory",
            Self::DoubleFree => "double free",
            Self::InvalidPointer => "invalid pointer or double free",
        })
    }
}

impl core::error::Error for HeapError {}

/// Why a heap could not be set up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BuildError {
    /// `compacting` hands out handles, not pointers.
    NeedsHandles,
    /// The region cannot supply the `start` size.
    StartDoesNotFit,
    /// `min` and `max` are too far apart for this mode's alignment.
    TooManyLists,
}

impl fmt::Display for BuildError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NeedsHandles => {
                "the compacting heap moves blocks, so it cannot serve malloc; record the program \
                 and run `analyze replay --with compacting` instead"
            }
            Self::StartDoesNotFit => "there is not enough memory for the heap's `start` size",
            Self::TooManyLists => "`min` and `max` are more than 512 block sizes apart",
        })
    }
}

impl core::error::Error for BuildError {}

/// A broken invariant, most likely from a write outside a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Corruption {
    /// Where it was noticed, in bytes from the base.
    pub offset: usize,
    /// What is wrong there.
    pub problem: &'static str,
}

impl Corruption {
    pub(crate) fn unless(holds: bool, offset: usize, problem: &'static str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self { offset, problem }) }
    }
}

impl fmt::Display for Corruption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "heap corrupt at offset {:#x}: {}", self.offset, self.problem)
    }
}

impl core::error::Error for Corruption {}
