//! Tests cures by replaying the trace. `why`, `replay` and the report all take their answer from here.

mod advice;
mod apart;
mod compare;
mod cure;
mod plan;
mod rank;
mod runner;
mod search;

pub(crate) use advice::{Advice, Conclusion};
pub(crate) use compare::{Comparison, Question, Scope, advice, compare};
pub(crate) use cure::Cure;
pub(crate) use runner::Progress;
