//! What the tracer knows about the calling thread.

use std::cell::Cell;

use super::Lane;
use super::shortcut::Shortcut;
use crate::processor::thread_storage;
use crate::sys::SignalsBlocked;

/// Starts as all zeros.
pub struct Thread {
    /// After a fork, this is still the parent's lane until its epoch is found to be old.
    pub lane: Cell<Option<&'static Lane>>,
    /// The thread's number in the trace of this `epoch`.
    pub number: Cell<u32>,
    pub epoch: Cell<u32>,
    /// Its destructors have run, so nothing would give a lane back: it borrows one for each call.
    pub ended: Cell<bool>,
    /// Whatever libc allocates now is for the tracer.
    pub internal: Cell<bool>,
    pub shortcut: Shortcut,
}

thread_storage!(this_thread: Thread = "tracemalloc_thread");

impl Thread {
    #[inline(always)]
    pub fn current() -> &'static Thread {
        // SAFETY: the storage lasts as long as the thread, and the cells keep the reference in it.
        unsafe { &*this_thread() }
    }

    /// Runs `work` so that libc's allocations are unrecorded and stay out of the program's heap.
    pub fn internally<T>(&self, work: impl FnOnce() -> T) -> T {
        let _signals = SignalsBlocked::new();
        let _errno = crate::sys::ErrnoKept::new();
        let (lane, was_internal) = (self.lane.take(), self.internal.replace(true));
        self.shortcut.close();
        let result = work();
        self.internal.set(was_internal);
        self.lane.set(lane);
        result
    }
}
