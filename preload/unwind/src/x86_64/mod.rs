//! Everything that depends on the processor.

pub mod cfi;
mod expression;
pub mod kernel;
mod rule;

pub use rule::{MAX_READS, Rule};

/// Code is below this unless a program asks the kernel for more.
pub const ADDRESS_BITS: u32 = 48;

/// A frame's registers, as they will be when its callee has returned.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Registers {
    /// The return address.
    pub ip: usize,
    pub sp: usize,
    pub bp: usize,
}

pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the ABI keeps the thread pointer at fs:0.
    unsafe { core::arch::asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly)) };
    pointer
}
