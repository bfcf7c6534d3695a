//! Puts off the signals that would end or stop analyze.

use std::ptr::null_mut;
use std::time::Duration;

use libc::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTSTP, sigset_t};

/// Blocks those signals in this thread and in the threads that it starts. A pending signal takes
/// effect when this is dropped.
pub(crate) struct HeldSignals {
    held: sigset_t,
    former_mask: sigset_t,
}

impl HeldSignals {
    pub fn new() -> HeldSignals {
        // SAFETY: all zeros is the empty set, and the pointers are valid.
        unsafe {
            let (mut held, mut former_mask) = std::mem::zeroed();
            for signal in [SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP] {
                libc::sigaddset(&mut held, signal);
            }
            libc::pthread_sigmask(libc::SIG_BLOCK, &held, &mut former_mask);
            HeldSignals { held, former_mask }
        }
    }

    /// Waits up to `time` for one of the signals, and consumes it. Returns whether one came.
    pub fn take(&self, time: Duration) -> bool {
        let (tv_sec, tv_nsec) = (time.as_secs() as i64, time.subsec_nanos().into());
        // SAFETY: the pointers are valid, or null where that is allowed.
        unsafe {
            libc::sigtimedwait(&self.held, null_mut(), &libc::timespec { tv_sec, tv_nsec }) > 0
        }
    }
}

impl Drop for HeldSignals {
    fn drop(&mut self) {
        // SAFETY: the set is valid.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.former_mask, null_mut()) };
    }
}
