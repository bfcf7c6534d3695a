//! How the session of an attached tracer ends while its process runs on.

use std::mem::ManuallyDrop;

use super::Session;
use super::scratch::Scratch;
use crate::glibc::attached::is_attached;
use crate::sys::Result;
use crate::sys::file::{self, Fd};

impl Session {
    /// The file descriptors of the trace and of the rings file.
    pub fn descriptors(&self, _: &mut Scratch) -> Result<[i32; 2]> {
        let trace = self.trace.with(|trace| trace.descriptor.get())?;
        Ok([trace, self.rings.with(|rings| rings.descriptor.get())?])
    }

    /// analyze keeps the trace locked for as long as it lives and reads.
    pub fn has_reader(&self, _: &mut Scratch) -> bool {
        let is_locked = |number| !file::try_lock(&ManuallyDrop::new(Fd(number)));
        self.trace.with(|trace| trace.descriptor.get().is_ok_and(is_locked))
    }

    /// Stops recording if analyze was killed, since the trace would otherwise pile up in memory.
    pub(super) fn stop_if_unread(&self, scratch: &mut Scratch) {
        if is_attached() && !self.has_reader(scratch) {
            self.let_go(scratch);
        }
    }

    /// Stops recording, and closes every descriptor. The rings and the lanes stay, since calls may
    /// still be under way, and threads keep pointers to them.
    pub fn let_go(&self, _: &mut Scratch) {
        self.disable();
        crate::python::stop_watching();
        // A census borrows the sampler's descriptor, so this comes first.
        self.census.let_go();
        self.sampler.with(|sampler| sampler.close_for_good());
        self.trace.with(|trace| trace.descriptor.close_for_good());
        self.rings.with(|rings| rings.descriptor.close_for_good());
    }
}
