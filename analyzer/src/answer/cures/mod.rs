//! Tests cures by replaying the trace. `why`, `replay` and the report all take their answer from here.

mod advice;
mod apart;
mod compare;
mod cure;
mod evidence;
mod moment;
mod plan;
mod question;
mod rank;
mod runner;
mod search;

pub(crate) use advice::Advice;
pub use advice::Conclusion;
pub(crate) use compare::{advice, compare};
pub use cure::Cure;
pub(crate) use question::{Comparison, Question, Scope};
pub(crate) use runner::Progress;
