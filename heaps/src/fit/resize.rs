//! Reallocation.

use core::ptr::NonNull;

use super::FitHeap;
use crate::heap::{Heap, Payload};
use crate::index::FreeIndex;
use crate::memory::{Span, Tag, USED};
use crate::region::Region;

impl<R: Region, Index: FreeIndex<WIDE>, const WIDE: bool, const PLAIN: bool>
    FitHeap<R, Index, WIDE, PLAIN>
{
    pub(super) fn resize(
        &mut self,
        block: Span,
        tag: Tag,
        request: usize,
        align: usize,
        payload: Payload,
    ) -> Option<NonNull<u8>> {
        let size = self.layout().block_size(request)?;
        let room = self.room_for(size, align)?;
        self.attach_top();
        if size <= block.size {
            let may_move = self.rules().slide && align <= self.layout().align;
            let at = self.shrink(block, tag, size, may_move.then_some(payload));
            return Some(self.payload(at));
        }
        if self.extend(block, tag, size, room).is_some() {
            return Some(self.payload(block.at));
        }
        let moved = self.allocate(request, align)?;
        if payload == Payload::Copy {
            let (header, to) = (self.layout().header, self.memory.position(moved));
            self.memory.copy(block.at + header, to, block.size - header);
        }
        // The allocation may have used up the hole on the left, so `tag` is out of date.
        self.release(block, self.memory.tag(block.at).follows_free());
        Some(moved)
    }

    /// Frees the end of a block, and returns where the block is now.
    fn shrink(&mut self, block: Span, tag: Tag, size: usize, slide: Option<Payload>) -> usize {
        debug_assert!(tag.is_used() && size <= block.size);
        let surplus = block.size - size;
        if surplus == 0 || self.rules().min_remainder == usize::MAX {
            return block.at;
        }
        let right = self.hole_at(block.end());
        let mut kept = Span { at: block.at, size };
        let mut flags = tag.flags();
        if let Some(payload) = slide.filter(|_| tag.follows_free() && right.is_none()) {
            let (left, header) = (self.hole_before(block.at), self.layout().header);
            self.take_hole(left);
            self.memory.retire_tag(block.at);
            if payload == Payload::Copy {
                self.memory.copy(block.at + header, left.at + header, size - header);
            }
            (kept.at, flags) = (left.at, USED);
        } else if surplus < self.rules().min_remainder && right.is_none() {
            return block.at;
        }
        self.memory.set_tag(kept, flags);
        self.release(Span::between(kept.end(), block.end()), false);
        kept.at
    }

    /// Grows a block into the hole on its right. The last block also grows with the heap, if
    /// moving it would take `room` bytes that no hole has.
    fn extend(&mut self, block: Span, tag: Tag, size: usize, room: usize) -> Option<()> {
        debug_assert!(tag.is_used() && size > block.size);
        let (right, place) = match self.hole_at(block.end()) {
            Some(right) if block.size + right.size >= size => (right, self.take_hole(right)),
            _ if self.rules().merge
                && block.end() == self.free_top().at
                && self.index.largest_findable(self.memory) < room =>
            {
                self.raise_top(block.at + size)?
            }
            _ => return None,
        };
        self.occupy(Span::between(block.at, right.end()), size, tag.flags(), place);
        Some(())
    }
}
