//! Where glibc's malloc keeps its state, version by version.

#![no_std]

mod version;

pub use version::Version;
