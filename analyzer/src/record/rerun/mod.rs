//! Runs a command in a way that can be repeated: it notes how the run was stopped, can stop the
//! next one likewise, and can follow its memory from outside.

mod meter;

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use libc::{SIGCHLD, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};

use super::signals::{self, ENDING, Former, SignalSet};
pub(crate) use meter::{Meter, Series};

const AWAITED: [i32; 7] = [SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
/// How long a command gets to end after a planned stop, before it is killed.
const GRACE: Duration = Duration::from_secs(30);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Stop {
    pub signal: i32,
    pub after: Duration,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Ended {
    pub status: ExitStatus,
    pub took: Duration,
    /// The first signal that asked us to stop. The command got it too.
    pub interrupted: Option<Stop>,
    pub stopped_as_planned: bool,
}

impl Ended {
    /// How the run was stopped from outside, if that can be told.
    pub fn stop(&self) -> Option<Stop> {
        let killed = self.status.signal().filter(|it| ENDING.contains(it) || *it == SIGKILL);
        self.interrupted.or(killed.map(|signal| Stop { signal, after: self.took }))
    }
}

/// No other thread may be running. Signals are passed on to the command, and do not end us.
pub(crate) fn run(
    command: &mut Command,
    mut planned: Option<Stop>,
    mut meter: Option<&mut Meter>,
) -> io::Result<Ended> {
    let awaited = Awaited::block(command);
    let (root, start) = (command.spawn()?.id() as i32, Instant::now());
    let (mut interrupted, mut stopped_as_planned) = (None, false);
    loop {
        while let Some((pid, status)) = next_change()? {
            match &mut meter {
                Some(meter) if libc::WIFSTOPPED(status) => meter.on_stop(pid, status),
                _ if pid == root => {
                    let (status, took) = (ExitStatus::from_raw(status), start.elapsed());
                    return Ok(Ended { status, took, interrupted, stopped_as_planned });
                }
                _ => {}
            }
        }
        let pause = meter.as_mut().map_or(Duration::from_secs(1), |meter| meter.poll(root));
        let left = planned.map(|stop| stop.after.saturating_sub(start.elapsed()));
        if let Some(stop) = planned.filter(|_| left == Some(Duration::ZERO)) {
            meter::family(root).into_iter().for_each(|pid| send(pid, stop.signal));
            planned = Some(Stop { signal: SIGKILL, after: stop.after + GRACE });
            stopped_as_planned = true;
        } else if let Some(received) = awaited.set.wait(left.map_or(pause, |it| it.min(pause))) {
            let signal = received.signal;
            if ENDING.contains(&signal) {
                interrupted.get_or_insert(Stop { signal, after: start.elapsed() });
            }
            if received.must_be_passed_on() {
                send(root, signal);
            }
        }
    }
}

fn send(pid: i32, signal: i32) {
    // SAFETY: kill touches no memory.
    unsafe { libc::kill(pid, signal) };
}

/// The id and wait status of a child that has ended, or of a process in one of the meter's ptrace
/// stops.
fn next_change() -> io::Result<Option<(i32, i32)>> {
    let mut status = 0;
    // SAFETY: the pointer is valid.
    match unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG | libc::__WALL) } {
        ..0 => Err(io::Error::last_os_error()),
        0 => Ok(None),
        pid => Ok(Some((pid, status))),
    }
}

/// The signals that we wait for. They are blocked while this lives.
struct Awaited {
    set: SignalSet,
    former: Former,
}

impl Awaited {
    fn block(command: &mut Command) -> Awaited {
        let set = SignalSet::of(&AWAITED);
        Awaited { former: signals::prepare_to_wait(&set, command), set }
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        // Discard the pending signals, which were meant for the command.
        while self.set.wait(Duration::ZERO).is_some() {}
        self.former.restore();
    }
}
