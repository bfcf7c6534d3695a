//! The crate's tests, in one binary so that the heaps are compiled once.

mod compacting;
mod limits;
mod misuse;
mod model;
mod neighbours;
mod placement;
mod policies;
mod shadow;
mod specs;
mod support;
mod valgrind;
