//! From a call to a block in the trace.

mod call;
mod chores;
mod drain;
mod lane;
mod markers;
mod precision;
pub mod scratch;
mod session;
mod stacks;
mod threads;
pub mod valgrind;
pub mod writer_thread;

pub use call::{Call, UsualCall};
pub use drain::undrained;
pub use lane::{LARGEST_RING, Lane};
pub use markers::name_id;
pub use session::{Heritage, Session};
pub use threads::create_thread_key;
