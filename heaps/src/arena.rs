//! The top of a heap: growth steps and limits over a region.

use core::ptr::NonNull;

use crate::heap::{BuildError, HeapError};
use crate::memory::BASE;
use crate::region::Region;
use crate::spec::Spec;

/// Invariant: `start <= size <= highest <= limit <= region.capacity()`, and `soft_limit <= limit`.
pub(crate) struct Arena<R> {
    region: R,
    size: usize,
    highest: usize,
    start: usize,
    limit: usize,
    soft_limit: usize,
    step: usize,
}

impl<R: Region> Arena<R> {
    pub fn new(spec: &Spec, mut region: R, max_size: usize) -> Result<Self, BuildError> {
        debug_assert!(region.base().addr().get().is_multiple_of(16));
        let limit = region.capacity().min(max_size).min(spec.limit.unwrap_or(usize::MAX));
        let soft_limit = limit.min(spec.soft_limit.unwrap_or(usize::MAX));
        let start = spec.start.min(spec.soft_limit.unwrap_or(usize::MAX));
        if start > limit || (start > 0 && !region.grow(start)) {
            return Err(BuildError::StartDoesNotFit);
        }
        let step = spec.grow.min(max_size);
        Ok(Self { region, size: start, highest: start, start, limit, soft_limit, step })
    }

    pub fn base(&self) -> NonNull<u8> {
        self.region.base()
    }

    #[inline(always)]
    pub fn size(&self) -> usize {
        self.size
    }

    /// The position of the top.
    #[inline(always)]
    pub fn top(&self) -> usize {
        BASE + self.size
    }

    /// The position up to which the top can rise.
    pub fn ceiling(&self) -> usize {
        BASE + self.soft_limit.max(self.size)
    }

    pub fn step(&self) -> usize {
        self.step
    }

    /// Whether a free top of `bytes` is given back without being asked.
    #[inline(always)]
    pub fn is_worth_trimming(&self, bytes: usize) -> bool {
        bytes >= 2 * self.step
    }

    #[inline(always)]
    pub fn contains(&self, ptr: *const u8) -> bool {
        ptr.addr().wrapping_sub(self.region.base().addr().get()) < self.region.capacity()
    }

    /// Raises the top to `position` or beyond, in whole steps as far as the limit allows.
    pub fn reach(&mut self, position: usize) -> Option<()> {
        if position <= self.top() {
            return Some(());
        }
        if position > self.ceiling() {
            return None;
        }
        let steps = (position - self.top()).next_multiple_of(self.step);
        let size = self.size.saturating_add(steps).min(self.soft_limit);
        debug_assert!(self.size < size && size <= self.region.capacity());
        self.region.grow(size).then(|| {
            self.size = size;
            self.highest = self.highest.max(size);
        })
    }

    /// How much of the last `free` bytes can go: whole steps, and nothing below the start size.
    pub fn spare(&self, free: usize) -> usize {
        free.min(self.size - self.start) / self.step * self.step
    }

    pub fn give_back(&mut self, bytes: usize) {
        debug_assert!(bytes <= self.size - self.start);
        if bytes > 0 {
            self.size -= bytes;
            self.region.shrink(self.size);
        }
    }

    pub fn set_soft_limit(&mut self, bytes: usize) -> usize {
        self.soft_limit = bytes.min(self.limit);
        self.soft_limit
    }

    /// What to call a well-aligned pointer that lies outside all blocks.
    #[cold]
    pub fn stray(&self, position: usize) -> HeapError {
        let was_in_heap = position.wrapping_sub(BASE) < self.highest;
        if was_in_heap { HeapError::DoubleFree } else { HeapError::InvalidPointer }
    }
}
