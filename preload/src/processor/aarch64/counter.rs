//! The generic timer's counter. All processors share it, and Linux lets every program read it.
//!
//! It often runs at only 24 MHz, so readings are scaled up to the tracer's 1 to 5 ticks a nanosecond.

use std::arch::asm;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

static SHIFT: AtomicU32 = AtomicU32::new(0);

/// Readies the counter, and says whether it can be used under the kernel's `clock_source`.
pub fn start(_clock_source: &[u8]) -> bool {
    let hertz: u64;
    // SAFETY: it only reads a register.
    unsafe { asm!("mrs {}, cntfrq_el0", out(reg) hertz, options(nostack, nomem, preserves_flags)) };
    // Some firmware leaves the frequency unset.
    let shift = (0..12).find(|shift| (hertz as u32 as u64) << shift >= 1_000_000_000);
    shift.inspect(|&shift| SHIFT.store(shift, Relaxed)).is_some()
}

/// May be read ahead of earlier loads.
#[inline(always)]
pub fn ticks() -> u64 {
    let count: u64;
    // SAFETY: it only reads a register.
    unsafe { asm!("mrs {}, cntvct_el0", out(reg) count, options(nostack, nomem, preserves_flags)) };
    count << SHIFT.load(Relaxed)
}

/// Read only after all earlier loads, so it orders events across threads.
///
/// A block can pass to another thread within one step of a slow counter, and both events would then
/// have the same time. So this returns only once the counter has moved on.
#[inline(always)]
pub fn ordered_ticks() -> u64 {
    let count: u64;
    // SAFETY: it only waits, and reads a register.
    unsafe {
        asm!(
            "dsb ishld", "isb", "mrs {count}, cntvct_el0",
            "2: mrs {later}, cntvct_el0", "cmp {later}, {count}", "b.eq 2b",
            count = out(reg) count, later = out(reg) _,
            options(nostack),
        );
    }
    count << SHIFT.load(Relaxed)
}
