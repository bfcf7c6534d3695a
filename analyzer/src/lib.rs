//! The library behind `analyze`.

mod allocators;
mod answer;
#[doc(hidden)]
pub mod cli;
mod heap_state;
#[doc(hidden)]
pub mod input;
#[doc(hidden)]
pub mod measures;
#[doc(hidden)]
pub mod output;
mod processor;
#[doc(hidden)]
pub mod record;
mod released;
#[doc(hidden)]
pub mod replay;
#[doc(hidden)]
pub mod symbols;
mod words;

#[doc(hidden)]
pub use crate::released::root::*;

pub use tracemalloc_trace::{Event, Op};
