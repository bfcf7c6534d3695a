//! An arena, and the heaps that hold the chunks of every arena but the main one.

use crate::chunk;

/// The bins are numbered from 1, which is the unsorted one, to this.
pub const BINS: usize = 127;
/// Fastbin `n`, from 0, holds chunks of `32 + 16 * n` bytes.
pub const FASTBINS: usize = 10;
/// A heap's alignment and largest size, if [`crate::Layout::has_usual_heap_span`].
pub const HEAP_SPAN: usize = 64 << 20;

/// Offsets in `struct malloc_state`.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ArenaLayout {
    /// The word that holds the lock and then the flags.
    pub lock_and_flags: usize,
    /// [`FASTBINS`] plain pointers to chunks. `None` from 2.43.
    pub fastbins: Option<usize>,
    /// Points to the free chunk at the arena's end, or to bin 1 while the arena has no memory.
    pub top: usize,
    /// Two pointers for each bin: see [`ArenaLayout::bin`].
    pub bins: usize,
    /// Points to the next arena. They form a circle.
    pub next: usize,
    /// How many threads use the arena.
    pub attached_threads: usize,
    /// The bytes that it has from the system: its part of `mallinfo2`'s `arena`.
    pub system_mem: usize,
    /// The most that it has had.
    pub max_system_mem: usize,
    /// The size of the struct.
    pub len: usize,
}

impl ArenaLayout {
    pub(crate) const fn new(has_fastbins: bool) -> ArenaLayout {
        const BIN_MAP_LEN: usize = 16;
        let top = if has_fastbins { 16 + 8 * FASTBINS } else { 8 };
        let bins = top + 16;
        let next = bins + 16 * BINS + BIN_MAP_LEN;
        ArenaLayout {
            lock_and_flags: 0,
            fastbins: if has_fastbins { Some(16) } else { None },
            top,
            bins,
            next,
            attached_threads: next + 16,
            system_mem: next + 24,
            max_system_mem: next + 32,
            len: next + 40,
        }
    }

    /// The offset of the dummy chunk that heads a bin's circular list. Only its [`chunk::FORWARD`]
    /// and [`chunk::BACK`] exist, and they point to it if the bin is empty.
    pub fn bin(&self, number: usize) -> usize {
        debug_assert!((1..=BINS).contains(&number));
        self.bins + 16 * (number - 1) - chunk::FORWARD
    }

    /// Whether the arena has only ever grown by moving the program break.
    pub fn is_contiguous(&self, lock_and_flags: usize) -> bool {
        const NONCONTIGUOUS: usize = 2 << 32;
        lock_and_flags & NONCONTIGUOUS == 0
    }
}

/// Offsets in `heap_info`, which starts each heap. In an arena's first heap, the arena follows it.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeapLayout {
    /// The size of the struct.
    pub len: usize,
}

impl HeapLayout {
    /// Points to the heap's arena.
    pub const ARENA: usize = 0;
    /// Points to the arena's previous heap, or is null. The newest heap holds the top chunk.
    pub const PREVIOUS: usize = 8;
    /// The bytes in use from the heap's start.
    pub const SIZE: usize = 16;
    /// The bytes that have ever been made writable.
    pub const WRITABLE_SIZE: usize = 24;

    /// The start of the heap that holds `address`, given the usual span.
    #[inline(always)]
    pub fn containing(address: usize) -> usize {
        address & !(HEAP_SPAN - 1)
    }
}
