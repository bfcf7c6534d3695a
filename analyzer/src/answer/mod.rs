//! What combines several measures or replays into something to act on.

pub mod check;
pub(crate) mod cures;
pub mod diagnosis;
pub mod family;
#[warn(missing_docs)]
pub mod findings;
pub mod frag;
pub mod live;
pub mod report;
pub mod service;
pub mod verdict;
pub(crate) mod why;
