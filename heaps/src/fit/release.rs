//! Freeing: merging with the neighbours, and giving back the top.

use super::FitHeap;
use crate::index::{FreeIndex, Place};
use crate::memory::Span;
use crate::region::Region;

impl<R: Region, Index: FreeIndex<WIDE>, const WIDE: bool, const PLAIN: bool>
    FitHeap<R, Index, WIDE, PLAIN>
{
    #[inline(always)]
    pub(super) fn release(&mut self, block: Span, follows_free: bool) {
        debug_assert!(self.is_well_placed(block));
        self.attach_top();
        let (memory, mut hole) = (self.memory, block);
        self.free_bytes += block.size;
        if let Some(right) = self.hole_at(block.end()) {
            self.index.remove(memory, right);
            self.holes -= 1;
            hole.size += right.size;
        } else {
            self.set_follows_free(block.end(), self.rules().merge);
        }
        if follows_free {
            let left = self.hole_before(block.at);
            hole = Span { at: left.at, size: left.size + hole.size };
            if hole.end() != self.end && self.index.enlarge(left, hole.size) {
                memory.retire_tag(block.at);
                return memory.mark_free(hole, 0);
            }
            self.index.remove(memory, left);
            memory.retire_tag(block.at);
        } else {
            self.holes += 1;
        }
        if hole.end() == self.end && self.arena.is_worth_trimming(hole.size) && self.rules().merge {
            self.free_bytes -= hole.size;
            self.holes -= 1;
            return self.lower_top(hole, Place::NEW);
        }
        memory.mark_free(hole, 0);
        self.index.insert(memory, hole, Place::NEW);
    }

    /// How much of the free block `top` can go, so that either nothing or a valid block is left.
    pub(super) fn spare(&self, top: Span) -> usize {
        let spare = self.arena.spare(top.size);
        let left = self.boundary_below(self.arena.top() - spare) - top.at;
        if left == 0 || left >= self.layout().min_block {
            spare
        } else {
            self.arena.spare(top.size.saturating_sub(self.layout().min_block))
        }
    }

    /// Gives back what it can of `top`, which is in no index, and keeps the rest as a hole.
    #[inline(never)]
    pub(super) fn lower_top(&mut self, top: Span, place: Place) {
        debug_assert!(top.end() == self.end);
        self.memory.retire_tag(top.at);
        self.arena.give_back(self.spare(top));
        self.memory.set_top(self.arena.top());
        self.end = self.boundary_below(self.arena.top());
        self.top_is_free = self.end > top.at;
        if self.top_is_free {
            self.add_hole(Span::between(top.at, self.end), place);
        }
    }
}
