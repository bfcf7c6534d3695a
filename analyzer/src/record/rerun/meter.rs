//! Follows the anonymous RSS of the processes that run one program, without entering them.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use libc::{SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU};

use crate::record::proc_status::ProcStatus;

/// The meter rests this many times as long as a reading took, however many processes there are.
const REST: u32 = 10;

pub(crate) struct Meter {
    executable: PathBuf,
    period: Duration,
    /// Whether to have the kernel hold each process as it exits, for one last reading.
    reads_at_exit: bool,
    due: Instant,
    processes: BTreeMap<i32, Series>,
}

/// One process's readings.
pub(crate) struct Series {
    first_seen: Instant,
    pub command: Vec<String>,
    /// Whether its parent runs the same program.
    pub is_fork: bool,
    /// The time since the process was first seen, and its anonymous RSS then.
    pub readings: Vec<(Duration, u64)>,
}

impl Meter {
    pub fn new(executable: PathBuf, period: Duration, reads_at_exit: bool) -> Meter {
        Meter { executable, period, reads_at_exit, due: Instant::now(), processes: BTreeMap::new() }
    }

    pub fn finish(self) -> Vec<Series> {
        self.processes.into_values().collect()
    }

    /// Reads `root` and its descendants if that is due. Returns the time until it is due again.
    pub(super) fn poll(&mut self, root: i32) -> Duration {
        let start = Instant::now();
        if start >= self.due {
            family(root).into_iter().for_each(|pid| self.read(pid));
            self.due = start + self.period.max(start.elapsed() * REST);
        }
        self.due.saturating_duration_since(Instant::now())
    }

    fn read(&mut self, pid: i32) {
        let runs_it = |pid: u64| {
            std::fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|it| it == self.executable)
        };
        if !runs_it(pid as u64) {
            return;
        }
        let series = self.processes.entry(pid).or_insert_with(|| {
            if self.reads_at_exit {
                // Where this is not allowed, the last reading before the exit has to do.
                ptrace(libc::PTRACE_SEIZE as _, pid, libc::PTRACE_O_TRACEEXIT);
            }
            let line = std::fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
            let command =
                String::from_utf8_lossy(&line).split_terminator('\0').map(Into::into).collect();
            let is_fork = ProcStatus::of(pid).number("PPid").is_some_and(runs_it);
            Series { first_seen: Instant::now(), command, is_fork, readings: Vec::new() }
        });
        let kib = ProcStatus::of(pid).number("RssAnon");
        let reading = kib.map(|kib| (series.first_seen.elapsed(), kib << 10));
        series.readings.extend(reading);
    }

    /// Resumes a process from a ptrace stop, passing on any signal. At its exit, takes a last
    /// reading.
    pub(super) fn on_stop(&mut self, pid: i32, status: i32) {
        let (event, signal) = (status >> 16, libc::WSTOPSIG(status));
        match event {
            0 => ptrace(libc::PTRACE_CONT as _, pid, signal),
            libc::PTRACE_EVENT_STOP if [SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU].contains(&signal) => {
                ptrace(libc::PTRACE_LISTEN as _, pid, 0);
            }
            _ => {
                self.read(pid);
                ptrace(libc::PTRACE_CONT as _, pid, 0);
            }
        }
    }
}

fn ptrace(request: libc::c_long, pid: i32, data: i32) {
    // SAFETY: none of our requests reads or writes memory.
    unsafe { libc::syscall(libc::SYS_ptrace, request, pid as libc::c_long, 0usize, data as usize) };
}

/// A process and its descendants.
pub(super) fn family(root: i32) -> Vec<i32> {
    let (mut all, mut next) = (vec![root], 0);
    while let Some(&pid) = all.get(next) {
        for thread in std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten()
        {
            let children =
                std::fs::read_to_string(thread.path().join("children")).unwrap_or_default();
            all.extend(children.split_whitespace().filter_map(|child| child.parse::<i32>().ok()));
        }
        next += 1;
    }
    all
}
