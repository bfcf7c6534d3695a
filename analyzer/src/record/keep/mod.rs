//! Keeps running traces small, by folding their old events from outside the traced processes.

mod kept;
mod summary;

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::DirEntry;
use std::os::unix::fs::DirEntryExt;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{RecvTimeoutError, Sender};

use super::steering::Steering;
use crate::input::Process;
use crate::input::native::{head_path, is_part_of_a_trace, peek};
use kept::Kept;

/// The smallest `--keep` size. A smaller one would not hold the process note.
pub(crate) const SMALLEST_SIZE: u64 = 16 << 10;
const TICK: Duration = Duration::from_millis(20);
const BETWEEN_SEARCHES: Duration = Duration::from_millis(200);
/// After an error, such as a full disk.
const BETWEEN_ATTEMPTS: Duration = Duration::from_secs(5);

/// The unfolded bytes at which a tracer stops, should folding have ended or fallen far behind.
pub(crate) fn last_resort(size: u64) -> u64 {
    size.saturating_mul(4).max(1 << 30)
}

/// Which of a directory's traces to fold.
pub(crate) enum Scope {
    /// Those of the run whose first process has this id, and started at this second or later.
    Run { pid: u32, since: u64, id: Option<u64> },
    /// Those that are being recorded, and those that were left half folded.
    Running,
}

struct Keeper {
    directory: PathBuf,
    size: u64,
    scope: Scope,
    warn: fn(&str),
    /// The files that need no further look, with their inodes.
    seen: HashSet<(OsString, u64)>,
    /// The traces that are being folded, each with the time of its last error.
    kept: Vec<(Kept, Option<Instant>)>,
}

/// The thread that folds.
pub(crate) struct Keeping(Sender<()>, JoinHandle<usize>);

impl Keeping {
    pub fn start(directory: &Path, size: u64, scope: Scope, warn: fn(&str)) -> Keeping {
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let (directory, seen, kept) = (directory.into(), HashSet::new(), Vec::new());
        let mut keeper = Keeper { directory, size, scope, warn, seen, kept };
        let keep = move || {
            let mut next_search = Instant::now();
            while stopped.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                if Instant::now() >= next_search {
                    keeper.search();
                    keeper.finish(Kept::is_long_gone);
                    let is_lost = matches!(keeper.scope, Scope::Run { id: None, .. });
                    next_search =
                        Instant::now() + if is_lost { 2 * TICK } else { BETWEEN_SEARCHES };
                }
                keeper.fold();
            }
            keeper.search();
            keeper.fold();
            keeper.finish(|kept| kept.is_gone());
            keeper.kept.iter().filter(|(kept, _)| kept.is_recording()).count()
        };
        Keeping(stop, std::thread::spawn(keep))
    }

    /// Returns how many of the traces are still being recorded.
    pub fn stop(self) -> usize {
        drop(self.0);
        self.1.join().unwrap_or(0)
    }
}

impl Keeper {
    fn search(&mut self) {
        let entries: Vec<_> = self.directory.read_dir().into_iter().flatten().flatten().collect();
        let key = |entry: &DirEntry| (entry.file_name(), entry.ino());
        let present: HashSet<_> = entries.iter().map(key).collect();
        self.seen.retain(|seen| present.contains(seen));
        let is_new = |entry: &&DirEntry| {
            let is_file = entry.file_type().is_ok_and(|kind| kind.is_file());
            is_file && !self.seen.contains(&key(entry)) && !is_part_of_a_trace(&entry.path())
        };
        // A file that is no trace yet may be one that its tracer has just created.
        let found =
            entries.iter().filter(is_new).filter_map(|it| Some((it, peek(&it.path()).ok()?)));
        let found: Vec<_> = found.collect();
        if let Scope::Run { pid, since, id: id @ None } = &mut self.scope {
            let is_first = |it: &&Process| it.pid == u64::from(*pid) && it.started >= *since;
            *id = found.iter().map(|it| &it.1).find(is_first).map(|first| first.run);
        }
        for (entry, process) in found {
            let path = entry.path();
            let is_wanted = match self.scope {
                Scope::Run { id: None, .. } => return,
                Scope::Run { id: Some(run), .. } => process.run == run,
                Scope::Running => {
                    head_path(&path, &process).is_some_and(|head| head.exists())
                        || Steering::of_running(&path).is_ok()
                }
            };
            self.seen.insert(key(entry));
            match is_wanted.then(|| Kept::open(&path, process)) {
                Some(Ok(Some(kept))) => self.kept.push((kept, None)),
                Some(Err(error)) if path.exists() => self.complain(&path, &error),
                _ => {}
            }
        }
    }

    fn complain(&self, path: &Path, error: &anyhow::Error) {
        (self.warn)(&format!("cannot fold {}: {error:#}", path.display()));
    }

    fn attempt(&mut self, index: usize, work: impl FnOnce(&mut Kept) -> Result<()>) {
        let (kept, failed_at) = &mut self.kept[index];
        if failed_at.is_some_and(|time| time.elapsed() < BETWEEN_ATTEMPTS) {
            return;
        }
        if let Err(error) = work(kept)
            && failed_at.replace(Instant::now()).is_none()
            && let Some(path) = kept.path()
        {
            self.complain(&path, &error);
        }
    }

    /// Folds each trace that has reached 1.5 times the size. It can then grow by another half
    /// during the fold, and still stay within twice the size.
    fn fold(&mut self) {
        let size = self.size;
        let is_due = |(kept, _): &(Kept, _)| kept.unfolded_bytes() > size / 2 * 3;
        if !self.kept.iter().any(is_due) {
            return;
        }
        self.search();
        (0..self.kept.len()).for_each(|index| self.attempt(index, Kept::secure_inheritance));
        // Fold children first, because a child may need events from its parent's trace.
        self.kept
            .sort_by_key(|(kept, _)| std::cmp::Reverse(kept.process.forked_from.map(|it| it.1)));
        for index in 0..self.kept.len() {
            if is_due(&self.kept[index]) {
                self.attempt(index, |kept| kept.fold(size));
            }
        }
    }

    fn finish(&mut self, mut is_over: impl FnMut(&mut Kept) -> bool) {
        let size = self.size;
        let over: Vec<bool> =
            self.kept.iter_mut().map(|(kept, _)| kept.path().is_none() || is_over(kept)).collect();
        if self.kept.iter().zip(&over).any(|(it, &over)| over && it.0.unfolded_bytes() > size) {
            (0..over.len()).for_each(|index| self.attempt(index, Kept::secure_inheritance));
        }
        for index in (0..over.len()).rev().filter(|&index| over[index]) {
            self.kept[index].1 = None;
            self.attempt(index, |kept| kept.finish(size));
            self.kept.remove(index);
        }
    }
}
