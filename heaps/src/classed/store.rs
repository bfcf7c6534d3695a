//! The blocks and free lists of a heap with size classes.

use super::class::Class;
use crate::arena::Arena;
use crate::heap::Corruption;
use crate::index::{Bins, Census};
use crate::layout::Layout;
use crate::memory::{BASE, Memory, NONE, Span};
use crate::region::Region;
use crate::spec::Classes;

/// Blocks tile `BASE..frontier`; from there to the top nothing is cut yet. A scrap is a free
/// block of 16 bytes, too small for any class, and is in no list.
pub(crate) struct Store<R> {
    pub(super) memory: Memory<true>,
    pub(super) layout: Layout,
    pub(super) classes: Classes,
    pub(super) frontier: usize,
    /// Whether the block before the frontier is free. Only buddies keep this up to date.
    pub(super) last_is_free: bool,
    pub(super) free_bytes: usize,
    pub(super) holes: usize,
    pub(super) arena: Arena<R>,
    pub(super) lists: Bins<2>,
}

pub(super) const SCRAP: usize = 16;

impl<R: Region> Store<R> {
    /// Makes a free block of a class's size, or a scrap.
    #[inline]
    pub(super) fn add_hole(&mut self, block: Span, flags: u64) {
        debug_assert!(block.size == SCRAP || Class::of(block.size).size() == block.size);
        self.memory.mark_free(block, flags);
        if block.size != SCRAP {
            self.lists.push(self.memory, Class::of(block.size).0, block.at);
            self.free_bytes += block.size;
            self.holes += 1;
        }
    }

    #[inline]
    pub(super) fn take_hole(&mut self, block: Span) {
        debug_assert!(block.end() <= self.frontier && self.memory.is_free(block));
        if block.size != SCRAP {
            self.lists.unlink(self.memory, Class::of(block.size).0, block.at);
            self.free_bytes -= block.size;
            self.holes -= 1;
        }
    }

    /// Takes the block freed last in a class.
    #[inline]
    pub(super) fn pop(&mut self, class: Class) -> Option<Span> {
        let block = Span { at: self.lists.head(class.0), size: class.size() };
        (block.at != NONE).then(|| {
            self.take_hole(block);
            block
        })
    }

    pub(super) fn largest_hole(&self) -> usize {
        self.lists.last().map_or(0, |list| Class(list).size())
    }

    /// The bytes between the last block and the top.
    pub(super) fn uncut(&self) -> usize {
        self.arena.top() - self.frontier
    }

    /// As [`Arena::reach`].
    #[inline(always)]
    pub(super) fn reach(&mut self, position: usize) -> Option<()> {
        self.arena.reach(position)?;
        self.memory.set_top(self.arena.top());
        Some(())
    }

    pub(super) fn trim(&mut self) -> usize {
        let spare = self.arena.spare(self.uncut());
        self.arena.give_back(spare);
        self.memory.set_top(self.arena.top());
        spare
    }

    /// Checks what all such heaps share, and each block with `also`, which is told whether a free
    /// block precedes it.
    pub(super) fn check(
        &self,
        also: impl Fn(Span, bool) -> Result<(), Corruption>,
    ) -> Result<(), Corruption> {
        let all = Span::between(BASE, self.frontier);
        let mut census = Census::new(self.memory, all, self.layout, self.lists.entry_points());
        let mut follows_free = false;
        while let Some((block, tag)) = census.next_block(SCRAP)? {
            if block.size != SCRAP {
                let class = Class::holding(block.size, self.classes);
                block.require(class.size() == block.size, "a size that is no class")?;
                if !tag.is_used() {
                    census
                        .count_hole(block, self.lists.audit(census.checked, class.0, block.at))?;
                }
            }
            also(block, follows_free)?;
            follows_free = !tag.is_used();
        }
        census.conclude(self.free_bytes, self.holes)
    }
}
