//! Each measure reads events or a snapshot and returns plain data. None prints.

pub(crate) mod account;
pub(crate) mod bursts;
pub mod diff;
pub(crate) mod doubling;
pub(crate) mod external;
pub(crate) mod failures;
pub(crate) mod freed;
pub(crate) mod heap_growth;
pub mod heapmap;
pub mod holes;
pub mod internal;
pub mod latency;
pub mod lifetimes;
pub mod moments;
pub(crate) mod outside;
pub mod requests;
pub mod sites;
pub mod sizes;
pub(crate) mod state;
pub(crate) mod steady;
pub mod timeline;
pub(crate) mod trend;
pub mod waste;

pub use crate::released::measures::*;
