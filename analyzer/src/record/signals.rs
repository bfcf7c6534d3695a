//! Blocks signals so that they can be waited for, and passed on to a child.

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use libc::{SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, sigset_t};

/// The signals that ask a program to end.
pub(super) const ENDING: [i32; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];

pub(crate) struct SignalSet(pub sigset_t);

pub(crate) struct Received {
    pub signal: i32,
    /// Whether the terminal sent it to the whole process group, so that a child has it already.
    reached_group: bool,
}

impl Received {
    pub(super) fn must_be_passed_on(&self) -> bool {
        self.signal != SIGCHLD && !self.reached_group
    }
}

impl SignalSet {
    pub fn of(signals: &[i32]) -> SignalSet {
        // SAFETY: a set is plain integers, and both calls write only to it.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::sigemptyset(&mut set);
            signals.iter().for_each(|&signal| _ = libc::sigaddset(&mut set, signal));
            SignalSet(set)
        }
    }

    /// Blocks these signals in this thread, and returns the former mask.
    pub fn block(&self) -> SignalSet {
        let mut former = SignalSet::of(&[]);
        // SAFETY: both sets are initialised.
        unsafe { libc::pthread_sigmask(libc::SIG_BLOCK, &self.0, &mut former.0) };
        former
    }

    /// Makes this the thread's mask. It is safe between fork and exec.
    pub fn make_mask(&self) {
        // SAFETY: the set is initialised, and the former mask may be null.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, std::ptr::null_mut()) };
    }

    /// Waits up to `time` for one of these signals, which must be blocked, and consumes it.
    pub fn wait(&self, time: Duration) -> Option<Received> {
        let time =
            libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() };
        // SAFETY: all zeros is a valid siginfo, and the pointers are to live values.
        let (signal, code, leads_session) = unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            let signal = libc::sigtimedwait(&self.0, &mut info, &time);
            (signal, info.si_code, libc::getsid(0) == libc::getpid())
        };
        // A key such as Ctrl-C goes to the group. A hang-up goes first to the session's leader alone.
        let reached_group = code == libc::SI_KERNEL && !(signal == SIGHUP && leads_session);
        (signal > 0).then_some(Received { signal, reached_group })
    }
}

/// The signal mask and the action for SIGCHLD from before [`prepare_to_wait`].
#[derive(Clone, Copy)]
pub(super) struct Former {
    mask: sigset_t,
    on_child: libc::sighandler_t,
}

/// Blocks `awaited` in this thread, and makes `command` start with the former settings.
pub(super) fn prepare_to_wait(awaited: &SignalSet, command: &mut Command) -> Former {
    let mask = awaited.block().0;
    // If SIGCHLD is ignored, the kernel discards the child's status.
    // SAFETY: the default action runs no code of ours.
    let on_child = unsafe { libc::signal(SIGCHLD, libc::SIG_DFL) };
    let former = Former { mask, on_child };
    // SAFETY: `restore` makes only calls that are safe between fork and exec.
    unsafe {
        command.pre_exec(move || {
            former.restore();
            Ok(())
        })
    };
    former
}

impl Former {
    pub fn restore(&self) {
        // SAFETY: this action was installed before.
        unsafe { libc::signal(SIGCHLD, self.on_child) };
        SignalSet(self.mask).make_mask();
    }
}
