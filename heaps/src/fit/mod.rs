//! The heap behind every policy that splits and merges at any boundary. The policies differ only
//! in their [`FreeIndex`].

mod check;
mod place;
mod release;
mod resize;
mod rules;
mod top;

use core::ptr::NonNull;

use crate::arena::Arena;
use crate::heap::{BlockInfo, Corruption, Heap, HeapError, Payload, Stats};
use crate::index::{FreeIndex, Place};
use crate::layout::Layout;
use crate::memory::{BASE, Memory, Span, Tag};
use crate::region::Region;
use crate::spec::Spec;
pub(crate) use rules::Rules;

/// Blocks tile `first..end`. With `merge`, no two free blocks touch, and a block's `PREV_FREE`
/// flag (`top_is_free`, for the end) says whether a free one precedes it. Without, neither is set.
///
/// `PLAIN` promises the default layout and rules, which then are constants in the generated code.
#[repr(C)]
pub(crate) struct FitHeap<R, Index, const WIDE: bool, const PLAIN: bool> {
    memory: Memory<WIDE>,
    layout: Layout,
    first: usize,
    /// Kept apart from `holes`: side by side, the two get updated with slow vector instructions.
    free_bytes: usize,
    end: usize,
    top_is_free: bool,
    holes: usize,
    rules: Rules,
    /// The size of the free top while it is not in the index, else 0. See [`top`].
    detached_bytes: usize,
    arena: Arena<R>,
    index: Index,
}

impl<R: Region, Index: FreeIndex<WIDE>, const WIDE: bool, const PLAIN: bool>
    FitHeap<R, Index, WIDE, PLAIN>
{
    /// A heap with no blocks yet, not even in the arena's start size: see `claim_start`.
    #[inline(always)]
    pub fn new(spec: &Spec, layout: Layout, arena: Arena<R>, index: Index) -> Self {
        let first = (BASE + layout.header).next_multiple_of(layout.align) - layout.header;
        Self {
            memory: Memory::new(arena.base(), arena.top()),
            layout,
            first,
            end: first,
            top_is_free: false,
            free_bytes: 0,
            holes: 0,
            detached_bytes: 0,
            rules: Rules::new(spec, &layout),
            arena,
            index,
        }
    }

    #[inline(always)]
    fn layout(&self) -> Layout {
        if PLAIN { Layout::PLAIN } else { self.layout }
    }

    #[inline(always)]
    fn rules(&self) -> Rules {
        if PLAIN { Rules::PLAIN } else { self.rules }
    }

    /// Makes the arena's start size one free block.
    pub fn claim_start(&mut self) {
        let all = Span::between(self.first, self.boundary_below(self.arena.top()));
        if all.size >= self.layout().min_block {
            (self.end, self.top_is_free) = (all.end(), self.rules().merge);
            self.add_hole(all, Place::NEW);
        }
    }

    /// The last position up to `position` where a block can end.
    #[inline(always)]
    fn boundary_below(&self, position: usize) -> usize {
        self.first + (position.saturating_sub(self.first) & !(self.layout().align - 1))
    }

    #[inline(always)]
    fn payload(&self, block: usize) -> NonNull<u8> {
        self.memory.pointer(block + self.layout().header)
    }

    /// Whether a block could stand there.
    #[inline(always)]
    fn is_well_placed(&self, block: Span) -> bool {
        let on_boundaries = [block.at, block.end()].map(|at| self.boundary_below(at) == at);
        on_boundaries == [true; 2] && block.end() <= self.end
    }

    /// Makes `block` a free block. The caller looks after the next block's flag.
    #[inline(always)]
    fn add_hole(&mut self, block: Span, place: Place) {
        self.mark_and_count(block);
        self.index.insert(self.memory, block, place);
    }

    #[inline(always)]
    fn mark_and_count(&mut self, hole: Span) {
        debug_assert!(self.is_well_placed(hole) && hole.size >= self.layout().min_block);
        debug_assert!(self.detached_top().is_none());
        self.free_bytes += hole.size;
        self.holes += 1;
        self.memory.mark_free(hole, 0);
    }

    #[inline(always)]
    fn uncount(&mut self, hole: Span) {
        debug_assert!(self.is_well_placed(hole) && self.memory.is_free(hole));
        debug_assert!(self.detached_top().is_none());
        self.free_bytes -= hole.size;
        self.holes -= 1;
    }

    #[inline(always)]
    fn take_hole(&mut self, block: Span) -> Place {
        self.uncount(block);
        self.index.remove(self.memory, block)
    }

    /// Tells the block at `at`, or the end of the heap, whether a free block precedes it.
    #[inline(always)]
    fn set_follows_free(&mut self, at: usize, free: bool) {
        if at == self.end {
            self.top_is_free = free;
        } else {
            self.memory.set_follows_free(at, free);
        }
    }

    #[inline(always)]
    fn hole_before(&self, at: usize) -> Span {
        if Index::KEEPS_FOOTERS {
            self.memory.by_footer(at)
        } else {
            self.memory.free_before(at, self.layout().crowded_block)
        }
    }

    /// The free block that starts at `at`, if there is one and it may be merged.
    #[inline(always)]
    fn hole_at(&self, at: usize) -> Option<Span> {
        let tag = (at != self.end && self.rules().merge).then(|| self.memory.tag(at))?;
        (!tag.is_used()).then(|| Span { at, size: tag.size() })
    }

    /// The free block at the top, or an empty span there.
    fn free_top(&self) -> Span {
        if self.top_is_free { self.hole_before(self.end) } else { Span { at: self.end, size: 0 } }
    }

    /// Where the block starts that `ptr` would be the payload of.
    #[inline(always)]
    fn block_position(&self, ptr: NonNull<u8>) -> usize {
        self.memory.position(ptr).wrapping_sub(self.layout().header)
    }

    /// The used block that a caller's pointer stands for, if there is one.
    #[inline(always)]
    fn used_block(&self, ptr: NonNull<u8>) -> Option<(Span, Tag)> {
        let at = self.block_position(ptr);
        if ptr.addr().get() & (self.layout().align - 1) != 0 || at < self.first || at >= self.end {
            return None;
        }
        let tag = self.memory.tag(at);
        let size = Memory::<WIDE>::sealed_size(tag, at);
        if !tag.is_used() || size < self.layout().min_block as u64 || size > (self.end - at) as u64
        {
            return None;
        }
        let block = Span { at, size: size as usize };
        // A narrow tag has no seal, so it is checked against its neighbours instead.
        (WIDE || self.neighbours_agree(block, tag)).then_some((block, tag))
    }

    /// The error for a pointer that `used_block` has rejected.
    #[cold]
    #[inline(never)]
    fn refuse<T>(&self, ptr: NonNull<u8>) -> Result<T, HeapError> {
        let at = self.block_position(ptr);
        if ptr.addr().get() & (self.layout().align - 1) != 0 {
            return Err(HeapError::InvalidPointer);
        }
        if at < self.first || at >= self.end {
            return Err(self.arena.stray(at));
        }
        self.memory.live_tag(at).and(Err(HeapError::InvalidPointer))
    }
}

impl<R: Region, Index: FreeIndex<WIDE>, const WIDE: bool, const PLAIN: bool> Heap
    for FitHeap<R, Index, WIDE, PLAIN>
{
    #[inline(never)]
    fn allocate(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let size = self.layout().block_size(size)?;
        let is_usual = align.wrapping_sub(1) < self.layout().align && align & (align - 1) == 0;
        if is_usual && !self.rules().has_breaks() {
            self.place(size)
        } else {
            self.place_with_care(size, align)
        }
    }

    #[inline(never)]
    unsafe fn free(&mut self, ptr: NonNull<u8>) -> Result<(), HeapError> {
        let Some((block, tag)) = self.used_block(ptr) else { return self.refuse(ptr) };
        self.release(block, tag.follows_free());
        Ok(())
    }

    unsafe fn reallocate(
        &mut self,
        ptr: NonNull<u8>,
        size: usize,
        align: usize,
        payload: Payload,
    ) -> Result<NonNull<u8>, HeapError> {
        let Some((block, tag)) = self.used_block(ptr) else { return self.refuse(ptr) };
        self.resize(block, tag, size, align, payload).ok_or(HeapError::OutOfMemory)
    }

    #[inline]
    unsafe fn block_info(&self, ptr: NonNull<u8>) -> Result<BlockInfo, HeapError> {
        let Some((block, _)) = self.used_block(ptr) else { return self.refuse(ptr) };
        Ok(BlockInfo { usable: block.size - self.layout().header, footprint: block.size })
    }

    fn header_size(&self) -> usize {
        self.layout().header
    }

    fn contains(&self, ptr: *const u8) -> bool {
        self.arena.contains(ptr)
    }

    fn size(&self) -> usize {
        self.arena.size()
    }

    fn stats(&self) -> Stats {
        let largest_free = self.index.largest(self.memory).max(self.detached_bytes);
        Stats { size: self.size(), free_bytes: self.free_bytes, largest_free, holes: self.holes }
    }

    fn largest_allocatable(&self) -> usize {
        let by_growing = self.boundary_below(self.arena.ceiling()) - self.free_top().at;
        self.layout().payload_size(self.index.largest_findable(self.memory).max(by_growing))
    }

    fn trim(&mut self) -> usize {
        self.attach_top();
        let (before, top) = (self.size(), self.free_top());
        if self.spare(top) > 0 {
            let place = self.take_hole(top);
            self.lower_top(top, place);
        }
        before - self.size()
    }

    fn set_soft_limit(&mut self, bytes: usize) -> usize {
        self.arena.set_soft_limit(bytes)
    }

    fn check(&self) -> Result<(), Corruption> {
        self.check_blocks()
    }
}
