//! What differs between processors. Each has a folder that provides the names below.

#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
mod this;

pub use this::{
    DESCRIPTOR_TO_END, MAX_READS, Rule, USER_ADDRESS_BITS, cfi, syscall, thread_descriptor,
    unsigned,
};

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
