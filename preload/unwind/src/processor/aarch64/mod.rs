//! aarch64. `bp` is the frame pointer, x29.

pub mod cfi;
mod rule;

use core::arch::asm;
use core::ops::Range;

pub use rule::{MAX_READS, Rule};

/// Programs get all of [`super::ADDRESS_BITS`].
pub const USER_ADDRESS_BITS: u32 = 48;

/// How far past the start of a thread's descriptor its stack's memory can end. The thread-local
/// variables lie in between.
pub const DESCRIPTOR_TO_END: Range<usize> = 2 << 10..1 << 20;

pub fn thread_descriptor() -> usize {
    // SAFETY: it only subtracts a constant from the thread pointer.
    unsafe { libc::pthread_self() as usize }
}

/// A word of the stack without the signature that a return address may carry in its high bits.
/// Every valid address stays as it is.
#[inline(always)]
pub fn unsigned(mut word: usize) -> usize {
    // SAFETY: `xpaclri` changes only x30, and a processor without signatures ignores it.
    unsafe { asm!("hint 7", inout("x30") word, options(nostack, pure, nomem, preserves_flags)) };
    word
}

/// Returns the kernel's result: an error is a negated errno.
///
/// # Safety
///
/// The call must be sound with these arguments.
#[inline]
pub unsafe fn syscall(number: libc::c_long, arguments: [usize; 6]) -> isize {
    let result;
    // SAFETY: as the caller promises; the kernel changes only x0.
    unsafe {
        asm!(
            "svc 0",
            in("x8") number,
            inlateout("x0") arguments[0] => result,
            in("x1") arguments[1], in("x2") arguments[2], in("x3") arguments[3],
            in("x4") arguments[4], in("x5") arguments[5],
            options(nostack),
        );
    }
    result
}
