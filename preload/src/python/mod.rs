//! Reads the Python stack of the calling thread out of CPython's own structures.
//!
//! A thread's frames change only when that thread changes them, so it can read them inside malloc
//! with or without the GIL. Nothing here takes a lock, runs Python code or counts a reference.

mod code;
mod frames;
mod freed_code;
mod interpreter;
mod layout;
mod lines;
mod memory;

pub use code::{Cursor, Name};
pub use frames::Frame;
pub use freed_code::{generation, note_in_use, stop_watching};
pub use interpreter::{Interpreter, Refusal};
pub use memory::Memory;
