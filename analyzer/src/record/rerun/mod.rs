//! Runs a command in a way that can be repeated: it notes how the run was stopped, can stop the
//! next one likewise, and can follow its memory from outside.

mod meter;

use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use libc::{SIGCHLD, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, sigset_t};

pub(crate) use meter::{Meter, Series};

const STOPPING: [i32; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];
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
        let killed = self.status.signal().filter(|it| STOPPING.contains(it) || *it == SIGKILL);
        self.interrupted.or(killed.map(|signal| Stop { signal, after: self.took }))
    }
}

/// No other thread may be running. Signals are passed on to the command, and do not end us.
pub(crate) fn run(
    command: &mut Command,
    mut planned: Option<Stop>,
    mut meter: Option<&mut Meter>,
) -> io::Result<Ended> {
    let signals = Awaited::block();
    let (mask, on_child) = (signals.old_mask, signals.old_on_child);
    // SAFETY: the hook makes only calls that are safe after a fork.
    unsafe {
        command.pre_exec(move || {
            libc::signal(SIGCHLD, on_child);
            libc::sigprocmask(libc::SIG_SETMASK, &mask, std::ptr::null_mut());
            Ok(())
        })
    };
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
        } else if let Some((signal, reached_both)) =
            signals.wait(left.map_or(pause, |it| it.min(pause)))
        {
            if STOPPING.contains(&signal) {
                interrupted.get_or_insert(Stop { signal, after: start.elapsed() });
            }
            if signal != SIGCHLD && !reached_both {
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
    set: sigset_t,
    old_mask: sigset_t,
    old_on_child: libc::sighandler_t,
}

impl Awaited {
    fn block() -> Awaited {
        // SAFETY: both sets are initialised by the calls before they are read.
        unsafe {
            let (mut set, mut old_mask) = std::mem::zeroed();
            libc::sigemptyset(&mut set);
            for signal in STOPPING.into_iter().chain([SIGCHLD, SIGUSR1, SIGUSR2]) {
                libc::sigaddset(&mut set, signal);
            }
            libc::sigprocmask(libc::SIG_BLOCK, &set, &mut old_mask);
            // If it is ignored, the kernel discards the child's status.
            Awaited { set, old_mask, old_on_child: libc::signal(SIGCHLD, libc::SIG_DFL) }
        }
    }

    /// A signal, and whether it is a key of the terminal, which sends those to the command too.
    fn wait(&self, time: Duration) -> Option<(i32, bool)> {
        let time =
            libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() };
        // SAFETY: all zeros is a valid siginfo, and the pointers are valid.
        let (signal, info) = unsafe {
            let mut info: libc::siginfo_t = std::mem::zeroed();
            (libc::sigtimedwait(&self.set, &mut info, &time), info)
        };
        (signal > 0).then_some((signal, info.si_code == libc::SI_KERNEL && signal != SIGHUP))
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        // Those that are still pending were meant for the command.
        while self.wait(Duration::ZERO).is_some() {}
        // SAFETY: both are what the calls gave us.
        unsafe {
            libc::signal(SIGCHLD, self.old_on_child);
            libc::sigprocmask(libc::SIG_SETMASK, &self.old_mask, std::ptr::null_mut());
        }
    }
}
