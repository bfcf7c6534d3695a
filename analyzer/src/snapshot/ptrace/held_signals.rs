//! Puts off the signals that would end or stop analyze.

use std::time::Duration;

use libc::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP};

use crate::record::signals::SignalSet;

/// Blocks those signals in this thread and in the threads that it starts. A pending signal takes
/// effect when this is dropped.
pub(crate) struct HeldSignals {
    held: SignalSet,
    former_mask: SignalSet,
}

impl HeldSignals {
    pub fn new() -> HeldSignals {
        let held = SignalSet::of(&[SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP]);
        HeldSignals { former_mask: held.block(), held }
    }

    /// Waits up to `time` for one of the signals, and consumes it. Returns whether one came.
    pub fn take(&self, time: Duration) -> bool {
        self.held.wait(time).is_some()
    }
}

impl Drop for HeldSignals {
    fn drop(&mut self) {
        self.former_mask.make_mask();
    }
}
