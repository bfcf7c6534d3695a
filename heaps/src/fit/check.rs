//! Verifying the invariants.

use super::FitHeap;
use crate::heap::Corruption;
use crate::index::{Census, FreeIndex};
use crate::memory::{Span, Tag};
use crate::region::Region;

impl<R: Region, Index: FreeIndex<WIDE>, const WIDE: bool, const PLAIN: bool>
    FitHeap<R, Index, WIDE, PLAIN>
{
    pub(super) fn check_blocks(&self) -> Result<(), Corruption> {
        let all = Span::between(self.first, self.end);
        let entry_points = self.index.entry_points() + usize::from(self.detached_top().is_some());
        let mut census = Census::new(self.memory, all, self.layout(), entry_points);
        let mut follows_free = false;
        while let Some((block, tag)) = census.next_block(self.layout().min_block)? {
            block.require(tag.follows_free() == follows_free, "wrong flag for the block before")?;
            if !tag.is_used() {
                block.require(!follows_free, "two free blocks in a row")?;
                let is_detached = self.detached_top() == Some(block);
                let links =
                    if is_detached { Some(0) } else { self.index.audit(census.checked, block) };
                census.count_hole(block, links)?;
            }
            follows_free = self.rules().merge && !tag.is_used();
        }
        all.require(self.top_is_free == follows_free, "wrong flag for the top block")?;
        census.conclude(self.free_bytes, self.holes)
    }

    /// Whether the blocks on both sides of a supposed used block fit what its tag says.
    #[inline]
    pub(super) fn neighbours_agree(&self, block: Span, tag: Tag) -> bool {
        if block.size & (self.layout().align - 1) != 0 {
            return false;
        }
        let right_agrees = block.end() == self.end || {
            let right = self.memory.tag(block.end());
            let possible = self.layout().min_block..=self.end - block.end();
            !right.follows_free() && possible.contains(&right.size())
        };
        let left_agrees = || {
            let left = self.hole_before(block.at);
            let inside =
                left.size <= block.at - self.first && left.size.is_multiple_of(self.layout().align);
            inside && self.memory.is_free(left)
        };
        right_agrees && (!tag.follows_free() || block.at > self.first && left_agrees())
    }
}
