//! What differs between processors. Each has a folder that provides the names below.

pub(crate) mod stub;
mod system_calls;
#[cfg_attr(target_arch = "aarch64", path = "aarch64/mod.rs")]
#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
mod this;

pub(crate) use system_calls::MEMORY_CALLS;
pub(crate) use this::registers::{CallBeforeStop, Registers, signal_frame};
pub(crate) use this::{ELF_MACHINE, NAME, OLD_WAITS};
pub use this::{prefetch, ticks};
