//! Looks at a run's processes from outside, so that one that goes quiet or is killed still has a
//! current census. The tracer itself can measure only while the program makes calls.

mod process;
mod thinning;

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::child::Attendant;
use super::proc_status::ProcStatus;
use crate::input::native::{Observer, thread_time};
use process::{Need, Watched};

const TICK: Duration = Duration::from_millis(100);
/// The watch may use 1/50 of a core.
const SHARE: f64 = 50.0;
/// In seconds of processor time: how much can be saved up, or borrowed for an urgent census.
const RESERVE: f64 = 0.25;
/// How long the final censuses may delay a signal that is to end the program.
const LONGEST_DELAY: Duration = Duration::from_secs(1);

pub(crate) struct Watch {
    directory: PathBuf,
    first_pid: u32,
    /// The run ids of the first process's descendants. They are remembered, because a daemon stops
    /// being a descendant when its parent exits.
    runs: HashSet<u64>,
    /// The ids of the traces that have been considered.
    seen: HashSet<u64>,
    watched: Vec<Watched>,
    observer: Observer,
    /// The seconds of processor time that the watch may still spend.
    credit: f64,
    last_tick: Instant,
    next_search: Instant,
}

impl Watch {
    /// `pattern` is the run's `TRACEMALLOC_OUT`.
    pub fn new(pattern: &Path, first_pid: u32) -> Watch {
        Watch {
            directory: pattern.with_file_name("."),
            first_pid,
            runs: HashSet::new(),
            seen: HashSet::new(),
            watched: Vec::new(),
            observer: Observer::default(),
            credit: RESERVE / 8.0,
            last_tick: Instant::now(),
            next_search: Instant::now(),
        }
    }

    /// A process has a rings file for as long as it is recorded.
    fn search(&mut self) {
        let entries = std::fs::read_dir(&self.directory).into_iter().flatten().flatten();
        let rings =
            entries.filter(|entry| entry.file_name().as_encoded_bytes().ends_with(b".rings"));
        let found: Vec<_> =
            rings.filter_map(|entry| Watched::open(&entry.path(), &mut self.seen)).collect();
        let descendants = found.iter().filter(|it| descends_from(it.pid(), self.first_pid));
        self.runs.extend(descendants.map(|it| it.run));
        self.watched.extend(found.into_iter().filter(|it| self.runs.contains(&it.run)));
    }

    fn retire_ended(&mut self) {
        self.watched.extract_if(.., |it| it.has_ended()).for_each(Watched::finish);
    }

    /// Runs `work`, and returns the seconds that it cost.
    fn charge(&mut self, work: impl FnOnce(&mut Watch)) -> f64 {
        let seconds = || thread_time().as_secs_f64();
        let before = seconds();
        work(self);
        let cost = (seconds() - before).max(0.0);
        self.credit -= cost;
        cost
    }
}

impl Attendant for Watch {
    fn tick(&mut self) -> Duration {
        let (now, since) = (Instant::now(), self.last_tick.elapsed());
        if since < TICK {
            return TICK - since;
        }
        self.last_tick = now;
        self.credit = RESERVE.min(self.credit + since.as_secs_f64() / SHARE);
        if now >= self.next_search {
            let cost = self.charge(Watch::search);
            self.next_search = now + Duration::from_secs_f64(4.0 * SHARE * cost);
        }
        let cost = self.charge(|watch| {
            watch.watched.iter_mut().for_each(Watched::poll);
            watch.retire_ended();
        });
        self.watched.sort_by_key(Watched::last_look);
        for index in 0..self.watched.len() {
            let least_credit = match self.watched[index].need() {
                Need::None => continue,
                Need::Routine => 0.0,
                Need::Urgent => -RESERVE,
            };
            if self.credit > least_credit {
                self.charge(|watch| watch.watched[index].look(&mut watch.observer));
            }
        }
        TICK.max(Duration::from_secs_f64(2.0 * SHARE * cost))
    }

    fn before_ending_signal(&mut self) {
        let start = Instant::now();
        self.search();
        for watched in self.watched.iter_mut().take_while(|_| start.elapsed() < LONGEST_DELAY) {
            watched.look_before_signal(&mut self.observer);
        }
    }

    fn on_request_to_stop(&mut self) {
        self.watched.iter_mut().for_each(Watched::mark_last_before_stop);
    }
}

impl Drop for Watch {
    /// The censuses of a process that lives on stay beside its trace.
    fn drop(&mut self) {
        self.watched.iter_mut().for_each(Watched::check_alive);
        self.retire_ended();
    }
}

fn descends_from(pid: u32, ancestor: u32) -> bool {
    const MOST_GENERATIONS: usize = 256;
    let parent = |pid: &u32| ProcStatus::of(pid).number("PPid")?.try_into().ok();
    std::iter::successors(Some(pid), parent).take(MOST_GENERATIONS).any(|pid| pid == ancestor)
}
