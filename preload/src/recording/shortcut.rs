//! What a thread keeps at hand so that, in a sample, most calls to glibc cost next to nothing.

use std::cell::Cell;
use std::mem::MaybeUninit;

use tracemalloc_glibc::HEAP_SPAN;
use tracemalloc_glibc::chunk::{self, SizeWord};
use tracemalloc_trace::Sample;

use crate::allocator::{Pool, bootstrap};
use crate::sys::clock::MEGATICK;

/// Only chunks below this size take the shortcut. The loader's record of a library is larger, so the
/// unwinder still hears when one is freed.
const SMALL: usize = 1024;
/// A busy thread looks at the clock after this many unrecorded calls, and a quiet one after each.
const LONGEST_STRIDE: u8 = 63;

/// It starts as all zeros, in which state no call can take the shortcut.
pub struct Shortcut {
    /// The unrecorded calls until the next look at the clock, and between two looks.
    calls_left: Cell<u8>,
    stride: Cell<u8>,
    /// Set before either pool, and the same for the whole process.
    sample: Cell<MaybeUninit<Sample>>,
    main_pool: Cell<Option<&'static Pool>>,
    /// The heap of another arena that the thread used last, by number, and that arena's pool.
    heap: Cell<usize>,
    heaps_pool: Cell<Option<&'static Pool>>,
}

/// # Safety
///
/// `block` must be one that glibc's `free` could be given, and not null.
#[inline(always)]
unsafe fn size_word(block: usize) -> SizeWord {
    // SAFETY: `free` would read the same word. Another thread may change its lowest bit.
    SizeWord(unsafe { ((block - chunk::BLOCK + chunk::SIZE) as *const usize).read_volatile() })
}

impl Shortcut {
    /// False if the call has to go the long way, and look at the clock.
    #[inline(always)]
    pub fn count_call(&self) -> bool {
        self.calls_left.get().checked_sub(1).map(|left| self.calls_left.set(left)).is_some()
    }

    /// `ticks` have passed since the last look.
    pub(super) fn plan_next_look(&self, ticks: u64) {
        let longer = LONGEST_STRIDE.min(2 * self.stride.get() + 1);
        self.stride.set(if ticks < MEGATICK { longer } else { 0 });
        self.calls_left.set(self.stride.get());
    }

    /// No call takes the shortcut until one has gone the long way and opened it again.
    pub(super) fn close(&self) {
        self.calls_left.set(0);
    }

    /// Needed when a heap may have been unmapped, since its addresses can pass to another arena.
    pub(super) fn forget_pools(&self) {
        self.heaps_pool.set(None);
    }

    /// The block's pool, if it is at hand and the block is small and surely not in the sample.
    ///
    /// # Safety
    ///
    /// As for [`size_word`].
    #[inline(always)]
    pub unsafe fn pool_of_unsampled(&self, block: usize) -> Option<&'static Pool> {
        // SAFETY: as the caller promises.
        let size = unsafe { size_word(block) };
        let pool = match () {
            () if size.0 >= SMALL || size.is_mapped() => None,
            () if size.is_in_main_arena() => {
                self.main_pool.get().filter(|_| !bootstrap::contains(block))
            }
            () => self.heaps_pool.get().filter(|_| block / HEAP_SPAN == self.heap.get()),
        }?;
        // SAFETY: there is a pool, so `remember` has set the sample.
        let sample = unsafe { self.sample.get().assume_init() };
        sample
            .surely_misses((block - chunk::BLOCK) as u64, (SMALL + chunk::BLOCK) as u64)
            .then_some(pool)
    }

    /// # Safety
    ///
    /// `block` must be a live block in one of glibc's arenas, whose pool is `pool`.
    #[inline(always)]
    pub unsafe fn remember(&self, sample: Sample, block: usize, pool: &'static Pool) {
        self.sample.set(MaybeUninit::new(sample));
        std::sync::atomic::compiler_fence(std::sync::atomic::Ordering::SeqCst);
        // SAFETY: as the caller promises.
        if unsafe { size_word(block) }.is_in_main_arena() {
            self.main_pool.set(Some(pool));
        } else {
            self.heap.set(block / HEAP_SPAN);
            self.heaps_pool.set(Some(pool));
        }
    }
}
