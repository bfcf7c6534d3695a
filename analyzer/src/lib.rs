//! The library behind `analyze`.
//!
//! Data flows one way. [`input`] turns any format into one ordered stream of events, [`heap`]
//! follows the live blocks, [`measures`] turn those into plain data, and [`output`] shows it.
//! [`replay`] feeds the same measures with the addresses that another heap chose.

pub mod cli;
pub mod heap;
pub mod input;
pub mod measures;
pub mod output;
mod processor;
pub mod record;
pub mod replay;
pub mod symbols;

pub use tracemalloc_trace::{Event, Op};
