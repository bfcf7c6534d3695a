//! Cutting many blocks in a row from the free block at the top, as a growing program does.
//!
//! Each cut would take that block out of the index and put the rest back. Instead the rest stays
//! *detached*: it is tagged and counted like any free block, but is not in the index. A request
//! that no other free block fits gets the top under every policy, so it needs no search. Anything
//! else first attaches the top again. The index has not changed in between, so the top gets the
//! same place in its list as if it had been inserted at once.

use core::ptr::NonNull;

use super::FitHeap;
use crate::index::{FreeIndex, Place};
use crate::memory::{Span, USED};
use crate::region::Region;

impl<R: Region, Index: FreeIndex<WIDE>, const WIDE: bool, const PLAIN: bool>
    FitHeap<R, Index, WIDE, PLAIN>
{
    #[inline(always)]
    pub(super) fn detached_top(&self) -> Option<Span> {
        let size = self.detached_bytes;
        (Index::DETACHES_TOP && size > 0).then(|| Span { at: self.end - size, size })
    }

    /// Makes `top` a free block and leaves it out of the index.
    #[inline(always)]
    pub(super) fn add_detached_top(&mut self, top: Span) {
        debug_assert!(Index::DETACHES_TOP && top.end() == self.end);
        self.mark_and_count(top);
        self.detached_bytes = top.size;
    }

    /// Allocates while `top` is detached.
    #[inline(always)]
    pub(super) fn cut_from_top(&mut self, top: Span, size: usize) -> Option<NonNull<u8>> {
        debug_assert!(self.detached_top() == Some(top) && self.memory.is_free(top));
        if top.size < size + self.layout().min_block || self.index.may_serve(size) {
            return self.place_with_care(size, 1);
        }
        let (memory, payload) = (self.memory, self.payload(top.at));
        self.free_bytes -= size;
        self.detached_bytes -= size;
        memory.set_tag(Span { at: top.at, size }, USED);
        memory.mark_free(Span { at: top.at + size, size: top.size - size }, 0);
        Some(payload)
    }

    /// Must be called before anything changes the index or takes a block from it.
    #[inline(always)]
    pub(super) fn attach_top(&mut self) {
        if let Some(top) = self.detached_top() {
            self.insert_top(top);
        }
    }

    #[cold]
    #[inline(never)]
    fn insert_top(&mut self, top: Span) {
        self.detached_bytes = 0;
        self.index.insert(self.memory, top, Place::NEW);
    }
}
