//! aarch64.

pub(super) mod registers;
pub(super) mod stub;

use std::arch::asm;

pub(crate) const NAME: &str = "aarch64";
pub(crate) const ELF_MACHINE: u16 = libc::EM_AARCH64;
/// Legacy system calls that wait for events, such as `poll`. aarch64 has none.
pub(crate) const OLD_WAITS: &[i64] = &[];

/// Without the barriers, the processor would read the clock in the middle of a short call.
#[inline(always)]
pub fn ticks() -> u64 {
    let ticks;
    // SAFETY: Linux lets every program read this counter, and no memory is touched.
    unsafe { asm!("isb", "mrs {}, cntvct_el0", "isb", out(reg) ticks, options(nostack)) };
    ticks
}

#[inline(always)]
pub fn prefetch(address: *const u8) {
    // SAFETY: a prefetch is only a hint, and never faults.
    unsafe {
        asm!("prfm pldl1keep, [{}]", in(reg) address.addr(), options(nomem, nostack, preserves_flags))
    }
}
