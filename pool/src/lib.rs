//! Shows a Rust program's own global allocator to tracemalloc.
//!
//! The tracer cannot see inside a jemalloc or mimalloc that is linked into a program. Wrap the
//! allocator in [`Traced`], and its blocks are recorded as a pool:
//!
//! ```
//! # use std::alloc::System as Jemalloc;
//! use tracemalloc_pool::Traced;
//!
//! #[global_allocator]
//! static ALLOCATOR: Traced<Jemalloc> = Traced::new(c"jemalloc", Jemalloc);
//! # fn main() { assert_eq!(vec![1, 2, 3].len(), 3) }
//! ```
//!
//! Without the tracer, each call costs one test of a pointer. Leave [`std::alloc::System`] as it
//! is: it calls malloc, which the tracer sees already.

#![no_std]
#![warn(missing_docs)]

// With line tables alone, an inlined frame has no module path. `analyze` then knows by this file's
// name that the frame is not to blame for a block.
mod tracemalloc_pool;

pub use tracemalloc_pool::Traced;
