//! Each measure reads events or a snapshot and returns plain data. None prints.

pub mod check;
pub mod diagnosis;
pub mod diff;
pub mod frag;
pub mod fragmentation;
pub mod heapmap;
pub mod holes;
pub mod internal;
pub mod latency;
pub mod lifetimes;
pub mod moments;
pub mod report;
pub mod requests;
pub mod sites;
pub mod sizes;
pub mod timeline;
pub mod waste;
