//! `struct malloc_chunk`, which is the same in every version. Offsets are from the chunk's start.

/// The size of the chunk before, if that is free. For a mapped chunk, see [`mapping_len`].
pub const PREV_SIZE: usize = 0;
/// The word that a [`SizeWord`] holds.
pub const SIZE: usize = 8;
/// The block that malloc returns.
pub const BLOCK: usize = 16;
/// In a bin or a fastbin, the address of the next chunk.
pub const FORWARD: usize = 16;
/// In a bin, the address of the chunk before.
pub const BACK: usize = 24;

/// What a chunk in an arena takes beyond its usable bytes.
pub const OVERHEAD: usize = 8;
/// The alignment of chunks, of their sizes and of their blocks.
pub const ALIGNMENT: usize = 16;
/// The smallest chunk.
pub const MIN_SIZE: usize = 32;

const PREV_IN_USE: usize = 1;
const IS_MMAPPED: usize = 2;
const NON_MAIN_ARENA: usize = 4;
const SMALLEST_PAGE: usize = 4096;

/// A chunk's size and its three flags.
#[derive(Clone, Copy, Debug)]
pub struct SizeWord(pub usize);

impl SizeWord {
    /// The distance to the next chunk.
    #[inline(always)]
    pub fn size(self) -> usize {
        self.0 & !(PREV_IN_USE | IS_MMAPPED | NON_MAIN_ARENA)
    }

    /// A chunk in a tcache or a fastbin counts as in use.
    #[inline(always)]
    pub fn previous_is_in_use(self) -> bool {
        self.0 & PREV_IN_USE != 0
    }

    /// Whether it has a mapping of its own.
    #[inline(always)]
    pub fn is_mapped(self) -> bool {
        self.0 & IS_MMAPPED != 0
    }

    /// Only right for a chunk in use.
    #[inline(always)]
    pub fn is_in_main_arena(self) -> bool {
        self.0 & (IS_MMAPPED | NON_MAIN_ARENA) == 0
    }
}

/// How far into its mapping a mapped chunk starts. From 2.43 the lowest bit marks huge pages.
#[inline(always)]
pub fn offset_in_mapping(prev_size: usize) -> usize {
    prev_size & !1
}

/// The length of a mapped chunk's mapping: its part of `mallinfo2`'s `hblkhd`.
///
/// From 2.43 the size leaves out the last 16 bytes. Rounding up is right for every version.
#[inline(always)]
pub fn mapping_len(prev_size: usize, size: SizeWord) -> usize {
    let end = offset_in_mapping(prev_size).wrapping_add(size.size());
    end.wrapping_add(SMALLEST_PAGE - 1) & !(SMALLEST_PAGE - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mapping_has_the_same_length_before_and_after_2_43() {
        let len = |prev_size, size| mapping_len(prev_size, SizeWord(size | IS_MMAPPED));
        assert_eq!([len(0, 0x21000), len(0xff0, 0x20010)], [0x21000; 2]);
        assert_eq!([len(0, 0x20ff0), len(0xff0, 0x20000), len(0xff1, 0x20000)], [0x21000; 3]);
    }
}
