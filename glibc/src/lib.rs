//! Where glibc's malloc keeps its state, from glibc 2.27 to 2.43 on 64-bit Linux.
//!
//! This is offsets and arithmetic. Nothing here reads memory or allocates, so it serves inside
//! malloc as well as for another process or a core file. A search takes a function that reads one
//! aligned word, and gives `None` where it cannot.
//!
//! Get a [`Layout`] from [`find_main_arena`], which checks it against the process's memory.

#![no_std]

mod arena;
pub mod chunk;
mod layout;
mod search;
mod tcache;
mod version;

pub use arena::{ArenaLayout, BINS, FASTBINS, HEAP_SPAN, HeapLayout};
pub use layout::Layout;
pub use search::{MainArena, find_main_arena};
pub use tcache::TcacheLayout;
pub use version::Version;
