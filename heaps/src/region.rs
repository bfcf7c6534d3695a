//! The memory under a heap.

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

/// One contiguous range of addresses, of which a heap uses the part below its current top.
///
/// Tops are byte counts from the base and need not be multiples of the page size. With the default
/// growth step a heap moves its top every 4 KiB, so a region that makes system calls should batch.
///
/// # Safety
///
/// `base` and `capacity` must never change, even when the region value moves, and `base` must be
/// aligned to 16. After `grow(top)` returns true, the first `top` bytes must be readable, writable,
/// keep their contents and be used by nothing else, until `shrink` gives them back.
pub unsafe trait Region {
    /// The lowest address.
    fn base(&self) -> NonNull<u8>;

    /// The highest that the top can be.
    fn capacity(&self) -> usize;

    /// Makes everything below `new_top` accessible, or returns false and changes nothing.
    /// `new_top` is above the current top and at most the capacity.
    fn grow(&mut self, new_top: usize) -> bool;

    /// Takes back everything from `new_top` up. The contents there may be lost.
    fn shrink(&mut self, new_top: usize);
}

#[repr(align(16))]
struct Aligned;

/// A [`Region`] over an array or a slice, all of which is always accessible.
#[derive(Debug)]
pub struct SliceRegion<'a> {
    base: NonNull<u8>,
    capacity: usize,
    memory: PhantomData<&'a mut [MaybeUninit<u8>]>,
}

impl<'a> SliceRegion<'a> {
    /// Uses `memory` from its first 16-byte boundary on.
    pub fn new(memory: &'a mut [MaybeUninit<u8>]) -> Self {
        let padding = memory.as_ptr().addr().wrapping_neg() % 16;
        let (base, capacity) = match memory.get_mut(padding..) {
            Some(aligned) => (NonNull::from(&mut *aligned).cast(), aligned.len()),
            None => (NonNull::<Aligned>::dangling().cast(), 0),
        };
        Self { base, capacity, memory: PhantomData }
    }
}

// SAFETY: the region is an exclusive borrow of plain bytes.
unsafe impl Send for SliceRegion<'_> {}

// SAFETY: `new` aligned the base, and the borrow keeps the bytes valid and exclusive.
unsafe impl Region for SliceRegion<'_> {
    fn base(&self) -> NonNull<u8> {
        self.base
    }

    fn capacity(&self) -> usize {
        self.capacity
    }

    fn grow(&mut self, new_top: usize) -> bool {
        new_top <= self.capacity
    }

    fn shrink(&mut self, _new_top: usize) {}
}
