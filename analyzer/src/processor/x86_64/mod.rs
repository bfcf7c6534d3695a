//! x86-64.

pub(super) mod registers;
pub(super) mod stub;

use std::arch::x86_64::{_MM_HINT_T0, _mm_lfence, _mm_prefetch, _rdtsc};

pub(crate) const NAME: &str = "x86-64";
pub(crate) const ELF_MACHINE: u16 = libc::EM_X86_64;
/// Legacy system calls that wait for events, which newer processors lack.
pub(crate) const OLD_WAITS: &[i64] =
    &[libc::SYS_poll, libc::SYS_select, libc::SYS_epoll_wait, libc::SYS_pause];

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
    // SAFETY: a prefetch is only a hint, and never faults.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(address.cast()) }
}
