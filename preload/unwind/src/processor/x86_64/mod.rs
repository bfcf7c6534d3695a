//! x86-64.

pub mod cfi;
mod expression;
mod rule;

use core::arch::asm;
use core::ops::Range;

pub use rule::{MAX_READS, Rule};

/// The upper half of [`super::ADDRESS_BITS`] is the kernel's.
pub const USER_ADDRESS_BITS: u32 = 47;

/// How far past the start of a thread's descriptor its stack's memory can end.
pub const DESCRIPTOR_TO_END: Range<usize> = 2 << 10..16 << 10;

/// Return addresses carry no signature.
#[inline(always)]
pub fn unsigned(word: usize) -> usize {
    word
}

pub fn thread_descriptor() -> usize {
    let pointer;
    // SAFETY: the ABI keeps the thread pointer at fs:0.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly)) };
    pointer
}

/// Returns the kernel's result: an error is a negated errno.
///
/// # Safety
///
/// The call must be sound with these arguments.
#[inline]
pub unsafe fn syscall(number: libc::c_long, arguments: [usize; 6]) -> isize {
    let result;
    // SAFETY: as the caller promises; the kernel changes only rax, rcx and r11.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number as isize => result,
            in("rdi") arguments[0], in("rsi") arguments[1], in("rdx") arguments[2],
            in("r10") arguments[3], in("r8") arguments[4], in("r9") arguments[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}
