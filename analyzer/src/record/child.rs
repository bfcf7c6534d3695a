//! Runs a program as if we were not in between: it gets our signals, and we get its ending.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitCode, ExitStatus};
use std::time::Duration;

use libc::{SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH};

use super::signals::{self, SignalSet};

const AWAITED: [i32; 9] =
    [SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM, SIGWINCH];

/// Work to do while the child runs.
pub(crate) trait Attendant {
    /// Returns the time until the next tick is needed. The next tick may come sooner.
    fn tick(&mut self) -> Duration {
        Duration::from_secs(3600)
    }

    /// Called just before the child gets a signal that usually ends a program.
    fn before_ending_signal(&mut self) {}

    /// Called for SIGINT and SIGTERM. If the terminal sent it, the child has it already.
    fn on_request_to_stop(&mut self) {}
}

impl Attendant for () {}

pub struct Child(std::process::Child);

impl Child {
    /// Call it before starting any thread, so that all threads block the signals to pass on.
    pub fn spawn(command: &mut Command) -> io::Result<Child> {
        signals::prepare_to_wait(&SignalSet::of(&AWAITED), command);
        command.spawn().map(Child)
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn wait(self) -> io::Result<ExitStatus> {
        self.wait_with(())
    }

    pub(crate) fn wait_with(mut self, mut attendant: impl Attendant) -> io::Result<ExitStatus> {
        let awaited = SignalSet::of(&AWAITED);
        loop {
            if let Some(status) = self.0.try_wait()? {
                return Ok(status);
            }
            let Some(received) = awaited.wait(attendant.tick()) else { continue };
            if received.must_be_passed_on() && signals::ENDING.contains(&received.signal) {
                attendant.before_ending_signal();
            }
            // Servers also take SIGHUP and SIGQUIT as requests to reload or to print their stacks.
            if [SIGINT, SIGTERM].contains(&received.signal) {
                attendant.on_request_to_stop();
            }
            if received.must_be_passed_on() {
                // SAFETY: kill touches no memory, and the id is the child's until it is reaped.
                unsafe { libc::kill(self.0.id() as i32, received.signal) };
            }
        }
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
        libc::sigprocmask(libc::SIG_UNBLOCK, &SignalSet::of(&[signal]).0, std::ptr::null_mut());
        libc::raise(signal);
    }
    ExitCode::from(128 + signal as u8)
}
