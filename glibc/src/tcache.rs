//! A thread's cache of freed blocks.

use crate::chunk;

/// `tcache_perthread_struct`, which is itself a block from malloc.
///
/// Up to 2.42 it is usually a thread's first block. From 2.43 it is made later, as at the first
/// free. Its lists point to blocks, not chunks, and a block's first word links to the next.
/// Distributions backport changes to it, so compare its chunk with [`TcacheLayout::chunk_size`].
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TcacheLayout {
    /// The first 64 hold one size each. From 2.42 there are 12 more, each for sizes up to twice
    /// those of the last, which stay empty unless `glibc.malloc.tcache_max` is raised.
    pub bins: usize,
    /// The bytes of each bin's counter. The counters come first.
    pub counter_len: usize,
    /// From 2.42 a counter says how many more blocks fit, not how many there are.
    pub counts_down: bool,
    /// How many blocks a bin holds unless `glibc.malloc.tcache_count` is set.
    pub default_capacity: usize,
}

impl TcacheLayout {
    /// The offset of a bin's counter. Bins count from 0.
    pub fn counter(&self, bin: usize) -> usize {
        bin * self.counter_len
    }

    /// The offset of the plain pointer to a bin's first block.
    pub fn head(&self, bin: usize) -> usize {
        self.counter(self.bins) + 8 * bin
    }

    /// The size of the chunk that holds the struct.
    pub fn chunk_size(&self) -> usize {
        (self.head(self.bins) + chunk::OVERHEAD).next_multiple_of(chunk::ALIGNMENT)
    }

    /// The size of every chunk in a bin. `None` for a bin of mixed sizes.
    pub fn size_in(&self, bin: usize) -> Option<usize> {
        const BINS_OF_ONE_SIZE: usize = 64;
        (bin < BINS_OF_ONE_SIZE).then(|| chunk::MIN_SIZE + chunk::ALIGNMENT * bin)
    }
}
