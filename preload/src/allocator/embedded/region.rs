//! The memory under an embedded heap: mapped up to its top, and inaccessible above.

use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_heaps::Region;

use crate::sys::memory::{ANONYMOUS, Span, page};

const CAPACITY: usize = 1 << 40;
/// A heap moves its top a page at a time. System calls are made for this much.
const STEP: usize = 64 << 10;

pub struct Pages {
    span: Span,
    mapped: AtomicUsize,
}

impl Pages {
    pub fn new() -> Option<Pages> {
        Some(Pages { span: Span::new(CAPACITY).ok()?, mapped: AtomicUsize::new(0) })
    }

    /// Gives the kernel every page above `top`.
    ///
    /// # Safety
    ///
    /// The heap must be locked, and use nothing above `top`.
    pub unsafe fn unmap_above(&self, top: usize) -> bool {
        let (kept, mapped) = (top.next_multiple_of(page()), self.mapped.load(Relaxed));
        if kept < mapped {
            // SAFETY: as the caller promises.
            unsafe { self.span.unmap(kept, mapped - kept) };
            self.mapped.store(kept, Relaxed);
        }
        kept < mapped
    }
}

// SAFETY: the span never moves, is page aligned, and its pages stay mapped until `shrink`.
unsafe impl Region for &Pages {
    fn base(&self) -> NonNull<u8> {
        NonNull::new(self.span.base as *mut u8).unwrap_or(NonNull::dangling())
    }

    fn capacity(&self) -> usize {
        self.span.capacity
    }

    fn grow(&mut self, new_top: usize) -> bool {
        let (mapped, wanted) = (self.mapped.load(Relaxed), new_top.next_multiple_of(STEP));
        new_top <= mapped
            || self
                .span
                .map(mapped, wanted - mapped, ANONYMOUS, -1)
                .map(|_| self.mapped.store(wanted, Relaxed))
                .is_ok()
    }

    fn shrink(&mut self, new_top: usize) {
        if self.mapped.load(Relaxed) >= new_top + 4 * STEP {
            // SAFETY: the heap has given up everything above its top.
            unsafe { self.unmap_above(new_top.next_multiple_of(STEP) + STEP) };
        }
    }
}
