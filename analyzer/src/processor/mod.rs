//! What differs between processors. Each has a folder that provides the names below.

#[cfg_attr(target_arch = "x86_64", path = "x86_64/mod.rs")]
mod this;

pub use this::{prefetch, ticks};
