//! x86-64.

use std::arch::x86_64::{_MM_HINT_T0, _mm_lfence, _mm_prefetch, _rdtsc};

/// Without the fences, the processor would read the clock in the middle of a short call.
#[inline(always)]
pub fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has these instructions, and they touch no memory.
    unsafe {
        _mm_lfence();
        let ticks = _rdtsc();
        _mm_lfence();
        ticks
    }
}

#[inline(always)]
pub fn prefetch(address: *const u8) {
    // SAFETY: it is only a hint, and never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}
