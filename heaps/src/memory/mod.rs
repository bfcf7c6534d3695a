//! The words that a heap keeps inside its blocks.
//!
//! ```text
//! used   | tag | rest of header | payload ...                       |
//! free   | tag | link 0 | link 1 | link 2 or stamp | ...   | footer |
//!
//! tag    | seal: 24 bits, wide only | size | PREV_FREE | USED |
//! footer | size | FOOTER |
//! ```
//!
//! Links and stamps have their two low bits clear. So nothing in a free block looks like a used
//! tag, and in the smallest blocks a link can take the footer's place and be told apart from it.

mod block;
#[cfg(all(test, debug_assertions))]
mod tests;

use core::ptr::NonNull;

pub(crate) use block::{Span, Tag};

use crate::heap::HeapError;

/// The position of the region's base. Positions start above 0 so that 0 can mean "no block".
pub(crate) const BASE: usize = 16;
pub(crate) const NONE: usize = 0;

pub(crate) const USED: u64 = 1;
pub(crate) const PREV_FREE: u64 = 2;
const FOOTER: usize = 2;
const LINKS: usize = 3;
const SIZE_BITS: u32 = 40;

/// A region seen as words of 64 bits if `WIDE`, else 32.
///
/// This is the crate's unchecked core, and must not leave it: every position passed in has to be
/// word-aligned and below the top. The heaps ensure that by passing only positions of blocks,
/// which they either made or validated with [`Memory::live_tag`]. Debug builds assert it.
#[derive(Clone, Copy)]
pub(crate) struct Memory<const WIDE: bool> {
    origin: *mut u8,
    /// The position of the top. A copy of this value is out of date once the top has moved.
    #[cfg(debug_assertions)]
    top: usize,
}

// SAFETY: this is only a view of a region that the same heap owns, and moves with it.
unsafe impl<const WIDE: bool> Send for Memory<WIDE> {}

impl<const WIDE: bool> Memory<WIDE> {
    pub const WORD: usize = if WIDE { 8 } else { 4 };

    /// The largest heap whose sizes and positions fit in a word, and their sums in a `usize`.
    pub const MAX_SIZE: usize = {
        let by_word = (1u64 << if WIDE { SIZE_BITS } else { 32 }) - 4096;
        if by_word < isize::MAX as u64 { by_word as usize } else { isize::MAX as usize / 2 }
    };

    pub fn new(base: NonNull<u8>, _top: usize) -> Self {
        Self {
            origin: base.as_ptr().wrapping_sub(BASE),
            #[cfg(debug_assertions)]
            top: _top,
        }
    }

    /// Must be called whenever the top has moved.
    #[inline(always)]
    pub fn set_top(&mut self, _top: usize) {
        #[cfg(debug_assertions)]
        {
            self.top = _top;
        }
    }

    #[inline(always)]
    fn debug_assert_inside(self, _at: usize, _bytes: usize) {
        #[cfg(debug_assertions)]
        assert!((BASE..=self.top).contains(&_at) && _bytes <= self.top - _at, "outside the heap");
    }

    #[inline(always)]
    fn word(self, at: usize) -> NonNull<u8> {
        self.debug_assert_inside(at, Self::WORD);
        debug_assert!(at.is_multiple_of(Self::WORD), "misaligned word");
        self.pointer(at)
    }

    #[inline(always)]
    pub fn pointer(self, at: usize) -> NonNull<u8> {
        self.debug_assert_inside(at, 0);
        // SAFETY: a position is inside the region, which does not include address 0.
        unsafe { NonNull::new_unchecked(self.origin.wrapping_add(at)) }
    }

    /// The inverse of `pointer`. Any pointer is allowed, and may give any number.
    #[inline(always)]
    pub fn position(self, ptr: NonNull<u8>) -> usize {
        ptr.addr().get().wrapping_sub(self.origin.addr())
    }

    #[inline(always)]
    fn load(self, at: usize) -> u64 {
        let ptr = self.word(at);
        // SAFETY: the position is aligned and below the top, as the type requires.
        unsafe { if WIDE { ptr.cast().read() } else { ptr.cast::<u32>().read().into() } }
    }

    #[inline(always)]
    fn store(self, at: usize, value: u64) {
        let ptr = self.word(at);
        // SAFETY: as in `load`; and headers and free blocks belong to the heap.
        unsafe { if WIDE { ptr.cast().write(value) } else { ptr.cast().write(value as u32) } }
    }

    /// Moves a payload between two blocks that may overlap.
    pub fn copy(self, from: usize, to: usize, bytes: usize) {
        self.debug_assert_inside(from, bytes);
        self.debug_assert_inside(to, bytes);
        // SAFETY: both ranges lie in blocks, so below the top.
        unsafe { self.pointer(from).copy_to(self.pointer(to), bytes) }
    }

    /// A hash of a tag's position, which tells real tags from other data. The top bit is always
    /// set, because small numbers, pointers and ASCII have it clear.
    #[inline(always)]
    fn seal(at: usize) -> u64 {
        if WIDE { (at as u64) << (SIZE_BITS - 3) ^ 0x5a_c396 << SIZE_BITS | 1 << 63 } else { 0 }
    }

    #[inline(always)]
    pub fn is_sealed(tag: Tag, at: usize) -> bool {
        (tag.0 ^ Self::seal(at)) >> SIZE_BITS == 0
    }

    #[inline(always)]
    pub fn tag(self, at: usize) -> Tag {
        Tag(self.load(at))
    }

    /// The tag at a position that came from outside, if it is that of a used block.
    #[inline(always)]
    pub fn live_tag(self, at: usize) -> Result<Tag, HeapError> {
        let tag = self.tag(at);
        match (Self::is_sealed(tag, at), tag.is_used()) {
            (true, true) => Ok(tag),
            (true, false) => Err(HeapError::DoubleFree),
            (false, _) => Err(HeapError::InvalidPointer),
        }
    }

    /// The size of the used block at `at`, a position that came from outside. If the tag there
    /// has the wrong seal, the result is larger than any heap.
    #[inline(always)]
    pub fn sealed_size(tag: Tag, at: usize) -> u64 {
        (tag.0 ^ Self::seal(at)) & !(USED | PREV_FREE)
    }

    #[inline(always)]
    pub fn span(self, at: usize) -> Span {
        Span { at, size: self.tag(at).size() }
    }

    /// Whether the tag at the start of `block` is that of a free block of its size.
    #[inline(always)]
    pub fn is_free(self, block: Span) -> bool {
        !self.tag(block.at).is_used() && self.span(block.at) == block
    }

    #[inline(always)]
    pub fn set_tag(self, block: Span, flags: u64) {
        self.debug_assert_inside(block.at, block.size);
        debug_assert!(block.size.is_multiple_of(Self::WORD) && flags & !(USED | PREV_FREE) == 0);
        self.store(block.at, Self::seal(block.at) | block.size as u64 | flags);
    }

    /// Marks a tag that is about to vanish into a larger block, so that freeing it again fails.
    #[inline(always)]
    pub fn retire_tag(self, at: usize) {
        self.set_tag(Span { at, size: 0 }, 0);
    }

    #[inline(always)]
    pub fn set_follows_free(self, at: usize, free: bool) {
        self.store(at, self.load(at) & !PREV_FREE | if free { PREV_FREE } else { 0 });
    }

    /// Writes a free block's tag and footer. Do this before an index writes its links.
    #[inline(always)]
    pub fn mark_free(self, block: Span, flags: u64) {
        debug_assert!(block.size >= 2 * Self::WORD && flags & USED == 0);
        self.set_tag(block, flags);
        self.store(block.end() - Self::WORD, (block.size | FOOTER) as u64);
    }

    /// The free block that ends at `end`, which must have a footer.
    #[inline(always)]
    pub fn by_footer(self, end: usize) -> Span {
        let size = self.load(end - Self::WORD) as usize ^ FOOTER;
        debug_assert!(size & FOOTER == 0, "no footer");
        Span { at: end.wrapping_sub(size), size }
    }

    /// The free block that ends at `end`; one with no footer has the size `crowded`.
    #[inline(always)]
    pub fn free_before(self, end: usize, crowded: usize) -> Span {
        let footer = self.load(end - Self::WORD) as usize;
        let size = if footer & FOOTER != 0 { footer ^ FOOTER } else { crowded };
        Span { at: end.wrapping_sub(size), size }
    }

    #[inline(always)]
    pub fn link(self, block: usize, which: usize) -> usize {
        debug_assert!(block != NONE && which < LINKS);
        self.load(block + (1 + which) * Self::WORD) as usize
    }

    #[inline(always)]
    pub fn set_link(self, block: usize, which: usize, target: usize) {
        debug_assert!(block != NONE && which < LINKS && target.is_multiple_of(Self::WORD));
        self.store(block + (1 + which) * Self::WORD, target as u64);
    }

    /// A number of up to 60 bits that follows the first two links.
    #[inline(always)]
    pub fn stamp(self, block: usize) -> u64 {
        let low = self.load(block + 3 * Self::WORD) >> 2;
        if WIDE { low } else { low | self.load(block + 4 * Self::WORD) >> 2 << 30 }
    }

    #[inline(always)]
    pub fn set_stamp(self, block: usize, stamp: u64) {
        debug_assert!(block != NONE && stamp >> 60 == 0);
        self.store(block + 3 * Self::WORD, stamp << 2);
        if !WIDE {
            self.store(block + 4 * Self::WORD, stamp >> 30 << 2);
        }
    }
}
