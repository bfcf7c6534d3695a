//! Named moments, and pausing.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_trace::{Op, Record};

use super::{Call, Occasion};
use crate::sys::name_id;

const MAX_NAME: usize = 256;

/// Some of the names that the trace has. Writing one twice does no harm.
pub(super) struct KnownNames([AtomicU64; 64]);

impl KnownNames {
    pub fn new() -> KnownNames {
        KnownNames([const { AtomicU64::new(0) }; 64])
    }
}

impl Call {
    pub fn mark(self, name: &[u8]) {
        let name = &name[..name.len().min(MAX_NAME)];
        let (id, session) = (name_id(name), self.session());
        self.sampling_allocator().sample_and(|lane, scratch| {
            let KnownNames(known) = &session.marker_names;
            if known[id as usize % known.len()].swap(id, Relaxed) != id {
                session.write_note("marker", |note| _ = note.number("id", id).text("name", name));
            }
            session.take_census(Occasion::Moment, scratch);
            lane.note(scratch, Record::new(Op::Marker, id, 0));
        });
    }

    pub fn set_paused(self, paused: bool) {
        // The stamp of a pause must precede every call that it hides.
        let time = self.stamp();
        if self.session().paused.swap(paused, Relaxed) != paused {
            self.push(time, Record::new(if paused { Op::Pause } else { Op::Resume }, 0, 0));
        }
        self.done();
    }
}
