//! The handle table, which grows down from the end of the buffer and never shrinks.
//!
//! An entry holds a target and a generation that rises at every free. The target of an entry in
//! use is its block's offset in grains, plus 1.
//!
//! - A full entry has 32 bits for each. Unused ones form a chain, marked by `CHAINED`.
//! - A small entry has 32 bits in all, and the generation gets those that the buffer's size leaves
//!   over. Unused ones have target 0, and are found by searching.

use super::buffer::{Buffer, GRAIN, MAX_HANDLES};

const CHAINED: u32 = 1 << 31;

/// A small table grows rather than search while fewer than one entry in this many is unused.
const SPARSEST_SEARCH: usize = 16;

/// The name of a block in a [`CompactingHeap`](super::CompactingHeap), valid until it is freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle {
    index: u32,
    generation: u32,
}

impl Handle {
    /// The handle as a number, for storing it in another block or passing it to C.
    pub const fn to_bits(self) -> u64 {
        (self.generation as u64) << 32 | self.index as u64
    }

    /// The inverse of [`to_bits`](Self::to_bits). Any number is safe to use.
    pub const fn from_bits(bits: u64) -> Self {
        Self { index: bits as u32, generation: (bits >> 32) as u32 }
    }
}

#[derive(Clone, Copy)]
struct Entry {
    target: u32,
    generation: u32,
}

pub(super) struct HandleTable {
    buffer: Buffer,
    /// For small entries, how many of the low bits are the target.
    target_bits: Option<u32>,
    len: usize,
    unused: usize,
    /// The head of the chain, or where the next search starts.
    next: usize,
}

impl HandleTable {
    pub fn new(buffer: Buffer, small: bool) -> Self {
        let target_bits = small.then(|| (buffer.capacity / GRAIN).max(1).ilog2() + 1);
        Self { buffer, target_bits, len: 0, unused: 0, next: 0 }
    }

    fn entry_size(&self) -> usize {
        if self.target_bits.is_some() { 4 } else { 8 }
    }

    /// The offset at which the table starts.
    pub fn bottom(&self) -> usize {
        self.buffer.capacity - self.len * self.entry_size()
    }

    pub fn in_use(&self) -> usize {
        self.len - self.unused
    }

    /// The bytes by which the table has to grow for one more handle, if it can have one.
    pub fn growth_needed(&self) -> Option<usize> {
        if self.unused > 0 { Some(0) } else { (self.len < MAX_HANDLES).then(|| self.entry_size()) }
    }

    fn offset(&self, index: usize) -> usize {
        self.buffer.capacity - (index + 1) * self.entry_size()
    }

    fn entry(&self, index: usize) -> Entry {
        let word = self.buffer.word(self.offset(index));
        match self.target_bits {
            Some(bits) => Entry { target: word & ((1 << bits) - 1), generation: word >> bits },
            None => Entry { target: word, generation: self.buffer.word(self.offset(index) + 4) },
        }
    }

    fn set_entry(&self, index: usize, Entry { target, generation }: Entry) {
        let offset = self.offset(index);
        match self.target_bits {
            Some(bits) => self.buffer.set_word(offset, generation << bits | target),
            None => {
                self.buffer.set_word(offset, target);
                self.buffer.set_word(offset + 4, generation);
            }
        }
    }

    /// The offset of the block that entry `index` points to.
    pub fn target(&self, index: usize) -> Option<usize> {
        let target = (index < self.len).then(|| self.entry(index).target)?;
        (target != 0 && target & CHAINED == 0).then(|| (target as usize - 1) * GRAIN)
    }

    pub fn resolve(&self, handle: Handle) -> Option<usize> {
        let index = handle.index as usize;
        self.target(index).filter(|_| self.entry(index).generation == handle.generation)
    }

    pub fn point(&mut self, index: usize, at: usize) -> Handle {
        debug_assert!(index < self.len && at.is_multiple_of(GRAIN) && at < self.bottom());
        let entry = Entry { target: (at / GRAIN + 1) as u32, ..self.entry(index) };
        self.set_entry(index, entry);
        Handle { index: index as u32, generation: entry.generation }
    }

    /// Takes an entry, which the caller must `point` at once. The blocks end at `top`, which has
    /// to leave room for `growth_needed`.
    pub fn claim(&mut self, top: usize) -> usize {
        let can_grow = self.len < MAX_HANDLES && top + self.entry_size() <= self.bottom();
        let long_search =
            self.unused * SPARSEST_SEARCH < self.len && self.target(self.next).is_some();
        if self.unused == 0 || (can_grow && long_search) {
            debug_assert!(can_grow);
            self.set_entry(self.len, Entry { target: 0, generation: 0 });
            self.len += 1;
            return self.len - 1;
        }
        while self.target(self.next).is_some() {
            self.next = if self.next + 1 == self.len { 0 } else { self.next + 1 };
        }
        let index = self.next;
        if self.target_bits.is_none() {
            self.next = (self.entry(index).target ^ CHAINED) as usize;
        }
        self.unused -= 1;
        index
    }

    pub fn release(&mut self, index: usize) {
        debug_assert!(self.target(index).is_some());
        let generation = self.entry(index).generation.wrapping_add(1);
        let target = if self.target_bits.is_some() { 0 } else { CHAINED | self.next as u32 };
        self.set_entry(index, Entry { target, generation });
        self.next = index;
        self.unused += 1;
    }
}
