//! Finds out why a program holds more memory than it uses. This is the library behind `analyze`.
//!
//! Open a trace as a [`Recording`], then ask [why](Recording::why) it holds so much,
//! [measure](Recording::measure) it or [replay](Recording::replay) it.
//!
//! ```
//! use tracemalloc::{Recording, Settings};
//!
//! # let path = "../tests/released/1/trace.bin";
//! let measurement = Recording::open(path)?.measure(&Settings::default())?;
//! assert!(measurement.peak_live_bytes > 0);
//! for finding in &measurement.findings {
//!     println!("{}", finding.text);
//! }
//! # anyhow::Ok(())
//! ```
//!
//! The hidden modules are those that version 0.1 published. They keep working, and gain nothing new.

#![warn(missing_docs)]

mod allocators;
#[allow(missing_docs)]
mod answer;
#[doc(hidden)]
pub mod cli;
mod facade;
#[allow(missing_docs)]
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
#[allow(missing_docs)]
mod released;
#[doc(hidden)]
pub mod replay;
mod snapshot;
#[doc(hidden)]
pub mod symbols;
mod threads;
mod words;

#[doc(hidden)]
pub use crate::released::root::*;

pub use answer::cures::{Conclusion, Cure};
pub use answer::findings::{Finding, Kind as FindingKind};
pub use facade::{Answer, Measurement, Prediction, Recording, Settings};
pub use measures::account::{Memory, Parts};
pub use measures::sites::Site;
#[doc(hidden)]
pub use tracemalloc_trace::{Event, Op};
