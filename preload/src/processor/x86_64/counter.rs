//! The time-stamp counter.

/// Whether the counter can be used under the kernel's `clock_source`.
pub fn start(clock_source: &[u8]) -> bool {
    clock_source == b"tsc\n"
}

/// May be read ahead of earlier loads.
#[inline(always)]
pub fn ticks() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { std::arch::x86_64::_rdtsc() }
}

/// Read only after all earlier instructions, so it orders events across threads.
#[inline(always)]
pub fn ordered_ticks() -> u64 {
    // SAFETY: every x86-64 processor has SSE2.
    unsafe { std::arch::x86_64::_mm_lfence() };
    ticks()
}
