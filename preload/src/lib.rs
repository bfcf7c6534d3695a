//! `libtracemalloc.so`: serves a program's malloc calls and records them.
//!
//! A call comes in at an [`entry`] point, goes to the [`allocator`], and leaves records in its
//! thread's ring ([`recording`]), from which they are drained into the [`files`].
//!
//! # Layers
//!
//! Each module uses only those before it:
//!
//! [`processor`], [`sys`], [`glibc`], [`python`], [`settings`], [`files`], [`allocator`],
//! [`recording`], [`life_cycle`], [`attach`], [`entry`].
//!
//! # What all code here must keep to
//!
//! - **No allocation.** `Box`, `Vec`, `format!`, `thread_local!` and much of libc call malloc, and
//!   would change the heap that is being measured. Memory comes from [`sys::memory`].
//! - **No libc wrapper for a system call.** They set errno, are cancellation points, and may be
//!   interposed by another library. [`sys`] makes the calls itself.
//! - **Locks and deep calls only inside [`recording::scratch::on_own_stack`]**, which blocks signals.
//!   Otherwise a handler that allocates would deadlock, or a small stack overflow.
//! - **No waiting for an initialiser**, which a signal or a fork may have interrupted. Use
//!   `once_cell::race`, not `OnceLock`.
//! - **No symbol newer than glibc 2.28.** Even a weak reference makes the loader demand its version.
//!   Look it up at start-up with [`glibc::loader`].
//! - **Periodic work only within a budget**: see `recording/budget.rs`.

mod allocator;
mod attach;
mod entry;
mod files;
mod glibc;
mod life_cycle;
mod processor;
mod python;
mod recording;
mod settings;
mod sys;
