//! From a call to a block in the trace.

mod attached;
mod budget;
mod call;
mod census;
mod chores;
mod drain;
mod heirs;
mod lane;
mod markers;
mod own_pools;
mod precision;
mod process_note;
mod python;
pub mod scratch;
mod session;
mod shared;
mod shortcut;
mod stacks;
mod steering;
mod this_thread;
mod threads;
pub mod valgrind;
pub mod writer_thread;

pub use call::{Call, Sampling, UsualCall};
pub use census::{Occasion, Origin, note_huge_page_advice};
pub use lane::Lane;
pub use session::{Heritage, Session};
pub use shared::{CONSTRUCTED, LIVE, SESSION, Tracer, active_session, current_session};
pub use this_thread::Thread;
pub use threads::create_thread_key;
