//! A heap of movable blocks behind handles, after Jansson's "Jeff" (2015).

mod buffer;
mod check;
mod compact;
mod guard;
mod handles;
mod holes;
mod report;
mod state;

use core::cell::RefCell;
use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

pub use guard::Guard;
pub use handles::Handle;
pub use report::{CompactingStats, Compaction, HandleError};

use crate::heap::{BlockInfo, Corruption};
use crate::spec::CompactingVariant;
use buffer::Buffer;
use state::State;

/// A heap that can close its holes, because clients hold [`Handle`]s and see a block's address
/// only while they have it locked.
///
/// Blocks grow up from the bottom of the buffer and the handle table down from its top. A block
/// costs an 8-byte header, rounding to 8, and a table entry of 8 bytes (4 with small handles).
/// Methods take `&self` so that guards and allocation can overlap; the heap is not `Sync`.
///
/// ```
/// use core::mem::MaybeUninit;
/// use tracemalloc_heaps::{CompactingHeap, CompactingVariant, HandleError};
///
/// let mut memory = [MaybeUninit::uninit(); 1024];
/// let heap = CompactingHeap::new(&mut memory, CompactingVariant::OnOutOfMemory);
/// let old = heap.allocate(400, 1)?;
/// let name = heap.allocate(5, 1)?;
/// heap.lock(name)?.copy_from_slice(b"hello");
///
/// heap.free(old)?;
/// heap.allocate(900, 1)?; // fits only once `name` has moved down
/// assert_eq!(&*heap.lock(name)?, b"hello");
/// assert_eq!(heap.free(old), Err(HandleError::Stale));
/// # Ok::<(), HandleError>(())
/// ```
pub struct CompactingHeap<'a> {
    state: RefCell<State>,
    memory: PhantomData<&'a mut [MaybeUninit<u8>]>,
}

impl<'a> CompactingHeap<'a> {
    /// The bytes in front of every block's payload.
    pub const HEADER_SIZE: usize = buffer::GRAIN;

    /// The largest alignment that a block can have.
    pub const MAX_ALIGN: usize = buffer::MAX_ALIGN;

    /// Makes an empty heap in `memory`, of which it uses up to 4 GiB and touches only the two ends.
    pub fn new(memory: &'a mut [MaybeUninit<u8>], variant: CompactingVariant) -> Self {
        Self { state: RefCell::new(State::new(Buffer::new(memory), variant)), memory: PhantomData }
    }

    /// Allocates `len` zero bytes that stay aligned to `align`, and to 8, wherever they move.
    pub fn allocate(&self, len: usize, align: usize) -> Result<Handle, HandleError> {
        let mut state = self.state.borrow_mut();
        let (handle, block) = state.allocate(len, align)?;
        state.buffer.zero_payload(block, 0);
        Ok(handle)
    }

    /// Like [`allocate`](Self::allocate), but leaves the bytes as they are.
    ///
    /// # Safety
    ///
    /// Unless the whole buffer was initialised, write the block through
    /// [`lock_raw`](Self::lock_raw) before taking a [`Guard`] on it.
    pub unsafe fn allocate_uninit(&self, len: usize, align: usize) -> Result<Handle, HandleError> {
        self.state.borrow_mut().allocate(len, align).map(|(handle, _)| handle)
    }

    /// Changes an unlocked block's length under the same handle. New bytes are zero. Unless the
    /// block shrinks, or is the last one and has room above it, there must be room for both its old
    /// and its new self.
    pub fn reallocate(&self, handle: Handle, len: usize) -> Result<(), HandleError> {
        let mut state = self.state.borrow_mut();
        let kept = state.block(handle)?.len.min(len);
        let block = state.resize(handle, len)?;
        state.buffer.zero_payload(block, kept);
        Ok(())
    }

    /// Frees an unlocked block in constant time. Its handle becomes stale.
    pub fn free(&self, handle: Handle) -> Result<(), HandleError> {
        let mut state = self.state.borrow_mut();
        state.unlocked_block(handle).map(|block| state.free(block))
    }

    /// Pins a block and lends its bytes. A block has one lock at a time.
    pub fn lock(&self, handle: Handle) -> Result<Guard<'_>, HandleError> {
        self.lock_raw(handle).map(|bytes| Guard { heap: self, handle, bytes })
    }

    /// Pins a block until [`unlock_raw`](Self::unlock_raw).
    pub fn lock_raw(&self, handle: Handle) -> Result<NonNull<[u8]>, HandleError> {
        let mut state = self.state.borrow_mut();
        let block = state.unlocked_block(handle)?;
        state.set_locked(block, true);
        Ok(NonNull::slice_from_raw_parts(state.buffer.payload(block.at), block.len))
    }

    /// Lets a block move again.
    ///
    /// # Safety
    ///
    /// The lock must not belong to a live [`Guard`], and its pointer must not be used again.
    pub unsafe fn unlock_raw(&self, handle: Handle) -> Result<(), HandleError> {
        let mut state = self.state.borrow_mut();
        let block = Some(state.block(handle)?).filter(|block| block.locked);
        block.map(|block| state.set_locked(block, false)).ok_or(HandleError::NotLocked)
    }

    /// Slides unlocked blocks down, fills the gaps in front of locked blocks with later blocks
    /// that fit, merges free space and lowers the top.
    pub fn compact(&self) {
        self.compact_while(|_| true);
    }

    /// Compacts for as long as `has_budget` says so. It is asked after each step, which moves at
    /// most one block, and is given the bytes moved by this call. A closure that reads a timer
    /// sets a time limit. Every call does at least one step, so repeated calls finish.
    pub fn compact_while(&self, mut has_budget: impl FnMut(u64) -> bool) -> Compaction {
        self.state.borrow_mut().begin_compaction();
        let before = self.stats().bytes_moved;
        while self.state.borrow_mut().compaction_step() {
            let moved = self.state.borrow().bytes_moved - before;
            if !has_budget(moved) {
                return Compaction::Paused;
            }
        }
        Compaction::Finished
    }

    /// Where a block's payload is just now, counted from the start of the blocks, and its extent.
    pub fn locate(&self, handle: Handle) -> Result<(usize, BlockInfo), HandleError> {
        let block = self.state.borrow().block(handle)?;
        let info = BlockInfo { usable: block.size() - Self::HEADER_SIZE, footprint: block.size() };
        Ok((block.at + Self::HEADER_SIZE, info))
    }

    /// The largest request, at an alignment up to 8, that would succeed without compacting.
    pub fn largest_allocatable(&self) -> usize {
        self.state.borrow_mut().largest_allocatable()
    }

    /// The largest request that would succeed if all free space were in one piece. A compaction
    /// achieves that when no block is locked or aligned to more than 8; otherwise it is a bound.
    pub fn largest_once_compacted(&self) -> usize {
        self.state.borrow().largest_once_compacted()
    }

    /// The counters. Constant time.
    pub fn stats(&self) -> CompactingStats {
        self.state.borrow().stats()
    }

    /// Walks every block and verifies the heap's invariants.
    pub fn check(&self) -> Result<(), Corruption> {
        self.state.borrow().check()
    }
}

impl core::fmt::Debug for CompactingHeap<'_> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.debug_tuple("CompactingHeap").field(&self.stats()).finish()
    }
}
