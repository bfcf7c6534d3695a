//! Finding room for a block, and splitting it off.

use core::ptr::NonNull;

use super::FitHeap;
use crate::index::{FreeIndex, Place};
use crate::memory::{PREV_FREE, Span, USED};
use crate::region::Region;

impl<R: Region, Index: FreeIndex<WIDE>, const WIDE: bool, const PLAIN: bool>
    FitHeap<R, Index, WIDE, PLAIN>
{
    /// The usual case of allocation: a block at the heap's own alignment, from the left of a hole.
    #[inline(always)]
    pub(super) fn place(&mut self, size: usize) -> Option<NonNull<u8>> {
        if let Some(top) = self.detached_top() {
            return self.cut_from_top(top, size);
        }
        let Some((hole, place)) = self.index.take(self.memory, size) else {
            return self.place_elsewhere(size);
        };
        self.uncount(hole);
        Some(self.hand_out(hole, size, 0, place))
    }

    /// The rest of `place`. It is out of line so that `place` has few registers to save.
    #[inline(never)]
    fn place_elsewhere(&mut self, size: usize) -> Option<NonNull<u8>> {
        let (hole, place) = self.take_room_elsewhere(size)?;
        Some(self.hand_out(hole, size, 0, place))
    }

    /// The general case of allocation: with growth, a large alignment or VHeap's breaks.
    #[inline(never)]
    pub(super) fn place_with_care(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        self.attach_top();
        let (mut hole, place) = self.take_room(self.room_for(size, align)?)?;
        let size = if hole.size < self.rules().small_break && align <= self.layout().align {
            hole.size
        } else {
            size
        };
        let gap = self.gap_before(hole, size, align);
        let mut flags = 0;
        if gap > 0 {
            self.add_hole(Span { at: hole.at, size: gap }, Place::NEW);
            hole = Span::between(hole.at + gap, hole.end());
            flags = if self.rules().merge { PREV_FREE } else { 0 };
        }
        Some(self.hand_out(hole, size, flags, place))
    }

    /// Makes a new block at the left of `hole`, which has been taken out of the index.
    #[inline(always)]
    fn hand_out(&mut self, hole: Span, size: usize, flags: u64, place: Place) -> NonNull<u8> {
        let payload = self.payload(hole.at);
        let end = self.occupy(hole, size, flags, place);
        self.index.placed(end, place);
        payload
    }

    /// The size of a hole that is sure to hold the block, wherever the hole starts.
    pub(super) fn room_for(&self, size: usize, align: usize) -> Option<usize> {
        if !align.is_power_of_two() || align > isize::MAX as usize / 4 {
            return None;
        }
        let worst_gap = align + self.layout().min_block - self.layout().align;
        Some(if align > self.layout().align { size + worst_gap } else { size })
    }

    /// How much of the hole to leave free on the left: nothing, or enough for a block.
    fn gap_before(&self, hole: Span, size: usize, align: usize) -> usize {
        debug_assert!(align.is_power_of_two() && size <= hole.size);
        let min_block = self.layout().min_block;
        if align > self.layout().align {
            let address = self.payload(hole.at).addr().get();
            if address.is_multiple_of(align) {
                return 0;
            }
            return min_block + ((address + min_block).wrapping_neg() & (align - 1));
        }
        let half = ((hole.size - size) / 2) & !(self.layout().align - 1);
        if hole.size > self.rules().large_break && half >= min_block { half } else { 0 }
    }

    /// Takes a hole of at least `size` bytes out of the index, or makes one at the top.
    #[inline(always)]
    fn take_room(&mut self, size: usize) -> Option<(Span, Place)> {
        let taken = self.index.take(self.memory, size).inspect(|&(hole, _)| self.uncount(hole));
        taken.or_else(|| self.take_room_elsewhere(size))
    }

    /// The rest of `take_room`, for when the index's first search has found nothing.
    #[inline(always)]
    fn take_room_elsewhere(&mut self, size: usize) -> Option<(Span, Place)> {
        if let Some((hole, place)) = self.index.take_elsewhere(self.memory, size) {
            self.uncount(hole);
            return Some((hole, place));
        }
        self.raise_top(self.free_top().at + size)
    }

    /// Grows the heap to reach `position`, and takes the free top, old and new, out of the index.
    #[inline(never)]
    pub(super) fn raise_top(&mut self, position: usize) -> Option<(Span, Place)> {
        self.arena.reach(position)?;
        self.memory.set_top(self.arena.top());
        let top = self.free_top();
        let place = if top.size > 0 { self.take_hole(top) } else { self.index.reserve_place() };
        (self.end, self.top_is_free) = (self.boundary_below(self.arena.top()), self.rules().merge);
        Some((Span::between(top.at, self.end), place))
    }

    /// Makes a used block of `size` bytes at the left of `room`, whose right end was free until
    /// now, and returns where it ends. A remainder worth having goes back to `place`.
    #[inline(always)]
    pub(super) fn occupy(&mut self, room: Span, size: usize, flags: u64, place: Place) -> usize {
        debug_assert!(self.is_well_placed(room) && size <= room.size);
        if room.size - size >= self.rules().min_remainder {
            self.memory.set_tag(Span { at: room.at, size }, USED | flags);
            let rest = Span { at: room.at + size, size: room.size - size };
            if Index::DETACHES_TOP && rest.end() == self.end {
                self.add_detached_top(rest);
            } else {
                self.add_hole(rest, place);
            }
            rest.at
        } else {
            self.memory.set_tag(room, USED | flags);
            self.set_follows_free(room.end(), false);
            room.end()
        }
    }
}
