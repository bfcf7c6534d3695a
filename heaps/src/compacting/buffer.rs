//! The client's buffer, and the 8-byte header in front of every block in it.

use core::mem::MaybeUninit;
use core::ptr::NonNull;

/// The size of a header, and the unit of all offsets and block sizes.
pub(super) const GRAIN: usize = 8;
pub(super) const MAX_ALIGN: usize = GRAIN << 15;
pub(super) const MAX_HANDLES: usize = 1 << 26;
const MAX_CAPACITY: usize = (u32::MAX as usize - GRAIN) >> (usize::BITS <= 32) as u32;

/// A header, unpacked.
///
/// ```text
/// | free: 1 | locked: 1 | log2(align / 8): 4 | handle index: 26 | length: 32 |
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Block {
    pub at: usize,
    /// The payload's exact length.
    pub len: usize,
    pub index: usize,
    pub align: usize,
    pub locked: bool,
    pub free: bool,
}

impl Block {
    pub fn hole(at: usize, size: usize) -> Self {
        debug_assert!(size >= GRAIN && size.is_multiple_of(GRAIN));
        Self { at, len: size - GRAIN, index: 0, align: GRAIN, locked: false, free: true }
    }

    pub fn size(self) -> usize {
        GRAIN + self.len.next_multiple_of(GRAIN)
    }

    pub fn end(self) -> usize {
        self.at + self.size()
    }
}

/// Unchecked access to the buffer. It must not leave this module tree, and offsets passed to it
/// must be aligned, inside the buffer, and outside the payload of any locked block. Debug
/// builds assert the first two.
#[derive(Clone, Copy)]
pub(super) struct Buffer {
    base: NonNull<u8>,
    pub capacity: usize,
}

// SAFETY: the heap that holds this borrows the bytes exclusively.
unsafe impl Send for Buffer {}

impl Buffer {
    pub fn new(memory: &mut [MaybeUninit<u8>]) -> Self {
        let padding = (memory.as_ptr().addr().wrapping_neg() % GRAIN).min(memory.len());
        let aligned = &mut memory[padding..];
        let capacity = aligned.len().min(MAX_CAPACITY) / GRAIN * GRAIN;
        Self { base: NonNull::from(aligned).cast(), capacity }
    }

    pub fn payload(self, at: usize) -> NonNull<u8> {
        debug_assert!(at.is_multiple_of(GRAIN));
        self.pointer(at + GRAIN)
    }

    fn pointer(self, offset: usize) -> NonNull<u8> {
        debug_assert!(offset <= self.capacity);
        // SAFETY: the offset is inside the buffer or at its end.
        unsafe { self.base.add(offset) }
    }

    fn word_pointer(self, offset: usize) -> NonNull<u32> {
        debug_assert!(offset.is_multiple_of(4) && offset + 4 <= self.capacity);
        self.pointer(offset).cast()
    }

    pub fn word(self, offset: usize) -> u32 {
        // SAFETY: the offset is valid, as the type requires, and was written before.
        unsafe { self.word_pointer(offset).read() }
    }

    pub fn set_word(self, offset: usize, value: u32) {
        // SAFETY: the offset is valid, as the type requires.
        unsafe { self.word_pointer(offset).write(value) }
    }

    /// Copies `len` bytes between the payloads of two blocks that may overlap.
    pub fn copy_payload(self, from: usize, to: usize, len: usize) {
        debug_assert!(from.max(to) + GRAIN + len <= self.capacity);
        // SAFETY: both blocks are inside the buffer, and no guard points into either.
        unsafe { self.payload(from).copy_to(self.payload(to), len) }
    }

    /// Zeroes a block's payload from byte `from` on.
    pub fn zero_payload(self, block: Block, from: usize) {
        debug_assert!(from <= block.len && block.end() <= self.capacity && !block.locked);
        // SAFETY: the range is in the block's payload, and no guard points into it.
        unsafe { self.payload(block.at).add(from).write_bytes(0, block.len - from) }
    }

    /// The bytes to skip at `at` so that a block's payload is aligned.
    pub fn padding(self, at: usize, align: usize) -> usize {
        debug_assert!(align.is_power_of_two());
        (self.base.addr().get() + at).wrapping_add(GRAIN).wrapping_neg() & (align - 1)
    }

    pub fn block(self, at: usize) -> Block {
        let (len, bits) = (self.word(at) as usize, self.word(at + 4) as usize);
        let (index, align) = (bits % MAX_HANDLES, GRAIN << (bits >> 26 & 15));
        Block { at, len, index, align, locked: bits >> 30 & 1 == 1, free: bits >> 31 == 1 }
    }

    pub fn set_block(self, block: Block) {
        debug_assert!(block.at.is_multiple_of(GRAIN) && block.end() <= self.capacity);
        debug_assert!(block.index < MAX_HANDLES && (GRAIN..=MAX_ALIGN).contains(&block.align));
        let flags = u32::from(block.free) << 31 | u32::from(block.locked) << 30;
        let align = (block.align / GRAIN).trailing_zeros() << 26;
        self.set_word(block.at, block.len as u32);
        self.set_word(block.at + 4, flags | align | block.index as u32);
    }
}
