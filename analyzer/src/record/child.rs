//! Runs a program as if we were not in between: it gets our signals, and we get its ending.

use std::io;
use std::mem::MaybeUninit;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitCode, ExitStatus};
use std::time::Duration;

use libc::{
    SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH, sigset_t,
};

const AWAITED: [i32; 9] =
    [SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH];

fn signal_set(signals: &[i32]) -> sigset_t {
    let mut set = MaybeUninit::uninit();
    // SAFETY: sigemptyset initialises the set.
    unsafe {
        libc::sigemptyset(set.as_mut_ptr());
        for &signal in signals {
            libc::sigaddset(set.as_mut_ptr(), signal);
        }
        set.assume_init()
    }
}

/// Work to do while the child runs.
pub(crate) trait Attendant {
    /// Returns the time until the next tick is needed. The next tick may come sooner.
    fn tick(&mut self) -> Duration {
        Duration::from_secs(3600)
    }

    /// Called just before the child gets a signal that usually ends a program.
    fn before_ending_signal(&mut self) {}
}

impl Attendant for () {}

pub struct Child(std::process::Child);

impl Child {
    /// Call it before starting any thread, so that all threads block the signals to pass on.
    pub fn spawn(command: &mut Command) -> io::Result<Child> {
        let mut mask = signal_set(&[]);
        // SAFETY: the sets are valid, and the hook makes only calls that are safe after a fork.
        unsafe {
            libc::sigprocmask(libc::SIG_BLOCK, &signal_set(&AWAITED), &mut mask);
            // If it is ignored, the kernel discards the child's status.
            let on_child = libc::signal(SIGCHLD, libc::SIG_DFL);
            command.pre_exec(move || {
                libc::signal(SIGCHLD, on_child);
                libc::sigprocmask(libc::SIG_SETMASK, &mask, std::ptr::null_mut());
                Ok(())
            });
        }
        command.spawn().map(Child)
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn wait(self) -> io::Result<ExitStatus> {
        self.wait_with(())
    }

    pub(crate) fn wait_with(mut self, mut attendant: impl Attendant) -> io::Result<ExitStatus> {
        let awaited = signal_set(&AWAITED);
        let status = loop {
            if let Some(status) = self.0.try_wait()? {
                break status;
            }
            let rest = attendant.tick();
            let rest =
                libc::timespec { tv_sec: rest.as_secs() as _, tv_nsec: rest.subsec_nanos().into() };
            // SAFETY: all zeros is a valid siginfo, and the child's id is its own until it is reaped.
            unsafe {
                let mut info: libc::siginfo_t = std::mem::zeroed();
                let signal = libc::sigtimedwait(&awaited, &mut info, &rest);
                // The terminal sends its keys to the program too, but a hang-up only to a session's leader.
                let reached_both = info.si_code == libc::SI_KERNEL
                    && (signal != SIGHUP || libc::getsid(0) != libc::getpid());
                if signal > 0 && signal != SIGCHLD && !reached_both {
                    if [SIGHUP, SIGINT, SIGQUIT, SIGTERM].contains(&signal) {
                        attendant.before_ending_signal();
                    }
                    libc::kill(self.0.id() as i32, signal);
                }
            }
        };
        Ok(status)
    }
}

/// The program's exit code; or, if a signal killed it, dies of the same signal without a core file.
pub fn end_as(status: ExitStatus) -> ExitCode {
    let Some(signal) = status.signal() else {
        return ExitCode::from(status.code().unwrap_or(1) as u8);
    };
    // SAFETY: these calls touch no memory of ours but the set, and nothing is left to do.
    unsafe {
        libc::prctl(libc::PR_SET_DUMPABLE, 0);
        libc::signal(signal, libc::SIG_DFL);
        libc::sigprocmask(libc::SIG_UNBLOCK, &signal_set(&[signal]), std::ptr::null_mut());
        libc::raise(signal);
    }
    ExitCode::from(128 + signal as u8)
}
