//! The heap behind the policies that round every block up to a size class. They differ only in
//! their [`Cutter`].
//!
//! A class's blocks cannot start just anywhere, so a pointer with a large alignment lies inside a
//! larger block. In front of it stands a signpost: a tag of size 0, then the block's position.

mod buddy;
mod class;
mod simple;
mod store;

use core::ptr::NonNull;

pub(crate) use buddy::Buddy;
pub(crate) use simple::SimpleSegregated;

use crate::arena::Arena;
use crate::heap::{BlockInfo, Corruption, Heap, HeapError, Payload, Stats};
use crate::index::Bins;
use crate::layout::Layout;
use crate::memory::{BASE, Memory, NONE, Span, USED};
use crate::region::Region;
use crate::spec::Spec;
use class::Class;
use store::Store;

const HEADER: usize = 16;

/// The second word of a header. In a used block it is the position of the block's signpost, or
/// `NONE`; in a signpost it is the position of the block.
const PARTNER: usize = 0;

/// How blocks of a class are made and unmade.
pub(crate) trait Cutter {
    /// A block of the class, tagged as used.
    fn take<R: Region>(store: &mut Store<R>, class: Class) -> Option<Span>;

    fn release<R: Region>(store: &mut Store<R>, block: Span);

    /// Whether a new block of the class fits between the frontier and the limit.
    fn can_cut<R: Region>(store: &Store<R>, class: Class) -> bool;

    fn check<R: Region>(store: &Store<R>) -> Result<(), Corruption>;
}

pub(crate) struct ClassedHeap<R, C> {
    store: Store<R>,
    _cutter: C,
}

impl<R: Region, C: Cutter> ClassedHeap<R, C> {
    #[inline(always)]
    pub fn new(spec: &Spec, layout: Layout, arena: Arena<R>, cutter: C) -> Self {
        let store = Store {
            memory: Memory::new(arena.base(), arena.top()),
            layout,
            classes: spec.classes,
            frontier: BASE,
            last_is_free: false,
            free_bytes: 0,
            holes: 0,
            arena,
            lists: Bins::EMPTY,
        };
        Self { store, _cutter: cutter }
    }

    /// The start size lies beyond the frontier, where it needs no preparation.
    pub fn claim_start(&mut self) {}

    #[inline]
    fn class_for(&self, request: usize, align: usize) -> Option<Class> {
        let slack = align.is_power_of_two().then(|| align.saturating_sub(HEADER))?;
        let size = self.store.layout.block_size(request.max(1).checked_add(slack)?)?;
        (size <= Memory::<true>::MAX_SIZE).then(|| Class::holding(size, self.store.classes))
    }

    /// The used block that a caller's pointer stands for, and the position of the pointer's header.
    #[inline]
    fn validate(&self, ptr: NonNull<u8>) -> Result<(Span, usize), HeapError> {
        let Store { memory, frontier, ref arena, .. } = self.store;
        let header = memory.position(ptr).wrapping_sub(HEADER);
        if header % HEADER != 0 {
            return Err(HeapError::InvalidPointer);
        }
        if !(BASE..frontier).contains(&header) {
            return Err(arena.stray(header));
        }
        let is_signpost = memory.live_tag(header)?.size() == 0;
        let at = if is_signpost { memory.link(header, PARTNER) } else { header };
        let genuine = (BASE..=header).contains(&at)
            && at % HEADER == 0
            && (class::SMALLEST..=frontier - at).contains(&memory.live_tag(at)?.size())
            && memory.link(at, PARTNER) == if is_signpost { header } else { NONE };
        if genuine { Ok((memory.span(at), header)) } else { Err(HeapError::InvalidPointer) }
    }

    #[inline]
    fn release(&mut self, block: Span, header: usize) {
        debug_assert!(block.at <= header && header + HEADER < block.end());
        if header != block.at {
            self.store.memory.retire_tag(header);
        }
        C::release(&mut self.store, block);
    }
}

impl<R: Region, C: Cutter> Heap for ClassedHeap<R, C> {
    #[inline(never)]
    fn allocate(&mut self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let class = self.class_for(size, align)?;
        let (block, memory) = (C::take(&mut self.store, class)?, self.store.memory);
        let gap = memory.pointer(block.at + HEADER).addr().get().wrapping_neg() & (align - 1);
        let header = block.at + gap;
        debug_assert!(header + HEADER + size <= block.end());
        memory.set_link(block.at, PARTNER, if gap == 0 { NONE } else { header });
        if gap > 0 {
            memory.set_tag(Span { at: header, size: 0 }, USED);
            memory.set_link(header, PARTNER, block.at);
        }
        Some(memory.pointer(header + HEADER))
    }

    #[inline(never)]
    unsafe fn free(&mut self, ptr: NonNull<u8>) -> Result<(), HeapError> {
        self.validate(ptr).map(|(block, header)| self.release(block, header))
    }

    unsafe fn reallocate(
        &mut self,
        ptr: NonNull<u8>,
        size: usize,
        align: usize,
        payload: Payload,
    ) -> Result<NonNull<u8>, HeapError> {
        let (block, header) = self.validate(ptr)?;
        let usable = block.end() - header - HEADER;
        let class = self.class_for(size, align).ok_or(HeapError::OutOfMemory)?;
        if size <= usable && class.size() >= block.size {
            return Ok(ptr);
        }
        let Some(moved) = self.allocate(size, align) else {
            // Shrinking must not fail just because no smaller block is to be had.
            return if size <= usable { Ok(ptr) } else { Err(HeapError::OutOfMemory) };
        };
        if payload == Payload::Copy {
            let memory = self.store.memory;
            memory.copy(header + HEADER, memory.position(moved), usable.min(size));
        }
        self.release(block, header);
        Ok(moved)
    }

    unsafe fn block_info(&self, ptr: NonNull<u8>) -> Result<BlockInfo, HeapError> {
        let (block, header) = self.validate(ptr)?;
        Ok(BlockInfo { usable: block.end() - header - HEADER, footprint: block.size })
    }

    fn header_size(&self) -> usize {
        HEADER
    }

    fn contains(&self, ptr: *const u8) -> bool {
        self.store.arena.contains(ptr)
    }

    fn size(&self) -> usize {
        self.store.arena.size()
    }

    fn stats(&self) -> Stats {
        let uncut = self.store.uncut();
        Stats {
            size: self.size(),
            free_bytes: self.store.free_bytes + uncut,
            largest_free: self.store.largest_hole().max(uncut),
            holes: self.store.holes + usize::from(uncut > 0),
        }
    }

    fn largest_allocatable(&self) -> usize {
        let store = &self.store;
        let mut classes = Class::up_to(store.arena.ceiling() - store.frontier, store.classes);
        let by_growing = classes.find(|&class| C::can_cut(store, class)).map_or(0, Class::size);
        store.layout.payload_size(store.largest_hole().max(by_growing))
    }

    fn trim(&mut self) -> usize {
        self.store.trim()
    }

    fn set_soft_limit(&mut self, bytes: usize) -> usize {
        self.store.arena.set_soft_limit(bytes)
    }

    fn check(&self) -> Result<(), Corruption> {
        C::check(&self.store)
    }
}
