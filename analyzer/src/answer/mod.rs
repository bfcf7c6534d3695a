//! Combines measures and replays into answers that a user can act on.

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
