//! Memory from the host, in the shapes that the tables need. All of it starts as zeros.

use core::marker::PhantomData;
use core::ptr::{self, NonNull};
use core::slice;
use core::sync::atomic::AtomicPtr;
use core::sync::atomic::Ordering::{Acquire, Release};

use crate::Host;
use crate::kernel::PAGE;

/// # Safety
///
/// All-zero bytes must be a valid value.
pub unsafe trait Zeroable {}

/// Mixes `key` so that the high bits of the result depend on all of it.
#[inline]
pub fn scatter(key: u64) -> u64 {
    key.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

/// One thread's scratch memory.
pub struct Pages {
    start: Option<NonNull<u8>>,
    bytes: usize,
}

// SAFETY: the memory has no other owner.
unsafe impl Send for Pages {}

impl Pages {
    pub const fn new() -> Self {
        Self { start: None, bytes: 0 }
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The `len` values from byte `offset` on.
    ///
    /// # Safety
    ///
    /// They must lie within the pages, be aligned and valid, and have no other reference.
    #[inline]
    pub unsafe fn part<'a, T>(&self, offset: usize, len: usize) -> &'a mut [T] {
        let start = self.start.unwrap_or(NonNull::<u64>::dangling().cast());
        // SAFETY: as the caller promises.
        unsafe { slice::from_raw_parts_mut(start.as_ptr().add(offset).cast(), len) }
    }

    /// Swaps the memory for twice as much, all zeros.
    #[cold]
    pub fn double<H: Host>(&mut self) -> Option<()> {
        let bytes = (self.bytes * 2).max(PAGE);
        let old = core::mem::replace(self, Self { start: Some(H::map(bytes)?), bytes });
        if let Some(start) = old.start {
            // SAFETY: it came from `map`, and nothing refers to it now.
            unsafe { H::unmap(start, old.bytes) };
        }
        Some(())
    }
}

/// The slots of a hash table that is read without the lock. Outgrown slots stay mapped, since
/// a reader may still be among them.
pub struct Slots<T> {
    /// The page-aligned start, with the logarithm of the length in its low bits.
    tagged: AtomicPtr<u8>,
    slot: PhantomData<T>,
}

impl<T: Zeroable> Slots<T> {
    pub const fn new() -> Self {
        Self { tagged: AtomicPtr::new(ptr::null_mut()), slot: PhantomData }
    }

    /// The length is 0 or a power of two.
    #[inline]
    pub fn get(&self) -> &[T] {
        let tagged = self.tagged.load(Acquire);
        if tagged.is_null() {
            return &[];
        }
        let log = tagged.addr() % 64;
        // SAFETY: `double` published that many slots there, and they are never unmapped.
        unsafe { slice::from_raw_parts(tagged.sub(log).cast(), 1 << log) }
    }

    /// Publishes twice as many slots, once `refill` has copied the old ones to them.
    /// Only under the lock.
    #[cold]
    pub fn double<H: Host>(&self, refill: impl FnOnce(&[T], &[T])) -> Option<()> {
        let old = self.get();
        let len = (old.len() * 2).max(PAGE / size_of::<T>());
        let start = H::map(len * size_of::<T>())?.as_ptr();
        // SAFETY: just mapped, and zeros are valid.
        refill(old, unsafe { slice::from_raw_parts(start.cast(), len) });
        self.tagged.store(start.wrapping_add(len.trailing_zeros() as usize), Release);
        Some(())
    }
}

/// An array that grows without moving: each chunk is twice as long as the one before.
pub struct Chunks<T> {
    starts: [AtomicPtr<T>; 20],
}

impl<T: Zeroable> Chunks<T> {
    const FIRST_LEN: usize = (PAGE / size_of::<T>() + 1).next_power_of_two() / 2;

    pub const fn new() -> Self {
        Self { starts: [const { AtomicPtr::new(ptr::null_mut()) }; 20] }
    }

    /// The chunk of an index, and its position there.
    #[inline]
    fn locate(index: u32) -> (usize, usize) {
        let shifted = index as usize + Self::FIRST_LEN;
        let log = shifted.ilog2();
        ((log - Self::FIRST_LEN.ilog2()) as usize, shifted - (1 << log))
    }

    #[inline]
    pub fn get(&self, index: u32) -> Option<&T> {
        self.run_from(index)?.first()
    }

    /// The values from `index` to the end of its chunk.
    #[inline]
    pub fn run_from(&self, index: u32) -> Option<&[T]> {
        let (chunk, position) = Self::locate(index);
        let start = NonNull::new(self.starts.get(chunk)?.load(Acquire))?;
        let len = (Self::FIRST_LEN << chunk) - position;
        // SAFETY: the chunk is that long, and is never unmapped.
        Some(unsafe { slice::from_raw_parts(start.add(position).as_ptr(), len) })
    }

    /// Only under the lock.
    #[inline]
    pub fn get_or_map<H: Host>(&self, index: u32) -> Option<&T> {
        self.get(index).or_else(|| {
            let (chunk, _) = Self::locate(index);
            let start = self.starts.get(chunk)?;
            let bytes = ((Self::FIRST_LEN << chunk) * size_of::<T>()).next_multiple_of(PAGE);
            start.store(H::map(bytes)?.as_ptr().cast(), Release);
            self.get(index)
        })
    }
}
