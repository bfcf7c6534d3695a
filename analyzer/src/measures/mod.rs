//! Each measure reads events or a snapshot and returns plain data. None prints.

pub mod diff;
pub(crate) mod external;
pub(crate) mod failures;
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
pub mod timeline;
pub mod waste;

pub use crate::released::measures::*;
