//! The part of an invariant check that all heaps share: walk the blocks, and balance the books.

use super::Checked;
use crate::heap::Corruption;
use crate::layout::Layout;
use crate::memory::{Memory, Span, Tag};

pub(crate) struct Census<const WIDE: bool> {
    pub checked: Checked<WIDE>,
    layout: Layout,
    next: usize,
    free_bytes: usize,
    holes: usize,
    /// The links to free blocks seen so far.
    links: usize,
}

impl<const WIDE: bool> Census<WIDE> {
    pub fn new(memory: Memory<WIDE>, blocks: Span, layout: Layout, entry_points: usize) -> Self {
        let checked = Checked { memory, blocks, min_block: layout.min_block };
        Self { checked, layout, next: blocks.at, free_bytes: 0, holes: 0, links: entry_points }
    }

    /// The next block, once it is known to lie inside the heap and to have `min_size` bytes.
    pub fn next_block(&mut self, min_size: usize) -> Result<Option<(Span, Tag)>, Corruption> {
        let (at, end) = (self.next, self.checked.blocks.end());
        if at == end {
            return Ok(None);
        }
        let tag = self.checked.memory.tag(at);
        let block = Span { at, size: tag.size() };
        block.require(Memory::<WIDE>::is_sealed(tag, at), "overwritten header")?;
        let possible = (min_size..=end - at).contains(&block.size);
        block.require(
            possible && block.size.is_multiple_of(self.layout.align),
            "impossible block size",
        )?;
        self.next = block.end();
        Ok(Some((block, tag)))
    }

    /// Counts a free block, given the result of its index's audit.
    pub fn count_hole(&mut self, block: Span, links: Option<usize>) -> Result<(), Corruption> {
        let by_footer = self.checked.memory.free_before(block.end(), self.layout.crowded_block);
        block.require(by_footer == block, "overwritten end of a free block")?;
        block.require(links.is_some(), "broken links to or from a free block")?;
        self.links += links.unwrap_or(0);
        self.free_bytes += block.size;
        self.holes += 1;
        Ok(())
    }

    pub fn conclude(self, free_bytes: usize, holes: usize) -> Result<(), Corruption> {
        let all = self.checked.blocks;
        all.require(self.links == self.holes, "the index and the free blocks differ")?;
        all.require((self.free_bytes, self.holes) == (free_bytes, holes), "wrong free totals")
    }
}
