//! The event type and the file format, as `docs/format.md` specifies them.
//!
//! A tracer fills a [`ring`] with [`Record`]s. A [`Packer`] splits them into [`columns`],
//! compresses those and frames the result as a [`block`]. A reader unpacks the blocks and folds
//! each call's records into one [`Event`].
//!
//! Nothing on the writing side allocates, apart from the [`Writer`], so it can run inside malloc.

pub mod block;
pub mod census;
pub mod columns;
mod compress;
pub mod control;
mod event;
pub mod note;
mod op;
pub mod own_pool;
mod pack;
pub mod python;
mod record;
pub mod ring;
mod sample;
mod varint;
mod writer;

pub use event::Event;
pub use op::Op;
pub use pack::{Packer, Unpacker};
pub use record::{FIRST_FRAME, FRAME_LANE, Record, STACK_CUT, STACK_ROOT, STACK_TRUNCATED};
pub use sample::Sample;
pub use writer::Writer;

/// Why bytes are not what the format allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Damage(pub &'static str);

impl std::fmt::Display for Damage {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0)
    }
}

impl std::error::Error for Damage {}
