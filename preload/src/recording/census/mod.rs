//! The tracer's own censuses. The program's threads take them, in slices, at the ends of calls.

mod origin;
mod schedule;
mod surveyor;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use tracemalloc_census::{Plan, Status};
use tracemalloc_trace::block::{HEADER_LEN, Header, KIND_CENSUS};
use tracemalloc_trace::census::FROM_INSIDE;

use super::Session;
use super::chores::Sampler;
use super::scratch::{Scratch, on_own_stack};
use crate::files::Descriptor;
use crate::processor::valgrind_request;
use crate::sys::Mutex;
use crate::sys::clock::{self, MEGATICK};
use schedule::{MILLISECOND, Schedule};
use surveyor::{Job, Slice, Surveyor, nanos};

pub use origin::Origin;
pub use schedule::Occasion;

/// How long one call may work on a census, give or take one step, and the ticks between two such
/// slices.
const SLICE: u64 = 3 * MILLISECOND;
const BETWEEN_SLICES: u64 = 2 * MEGATICK;
/// A census at the end is given up after this long.
const LONGEST_END: u64 = 1000 * MILLISECOND;
/// The proportional RSS is only read up to this RSS. The kernel counts it in one go, which then
/// takes up to 5 ms.
const PROPORTIONAL_UP_TO: u64 = 128 << 20;
/// RSS is sampled more often than this, in ticks, unless a slow sample makes its chore rest.
const LONGEST_UNCONSIDERED: u64 = 64 * MEGATICK;
const NEVER: u64 = u64::MAX;

static ASKED_FOR_HUGE_PAGES: AtomicBool = AtomicBool::new(false);

pub fn note_huge_page_advice() {
    ASKED_FOR_HUGE_PAGES.store(true, Relaxed);
}

pub(super) struct Census {
    is_possible: bool,
    /// The tick from which a call should do the next slice.
    due_at: AtomicU64,
    /// When RSS was last looked at.
    considered_at: AtomicU64,
    state: Mutex<State>,
}

struct State {
    schedule: Schedule,
    surveyor: Surveyor,
    /// The occasion of a census that is due but has not begun, and that of the last one that has.
    wanted: Option<Occasion>,
    occasion: Occasion,
    /// How many records the trace had at the last census before an exit or exec. A failed exec is
    /// often tried again, and needs no second census.
    records_at_end: Option<u64>,
}

impl Census {
    pub fn new() -> Census {
        const RUNNING_ON_VALGRIND: usize = 0x1001;
        /// If the process may have fewer descriptors than this, no census is taken: it may need
        /// them itself.
        const FEWEST_DESCRIPTORS: u64 = 128;
        let state = State {
            schedule: Schedule::new(nanos()),
            surveyor: Surveyor::new(),
            wanted: None,
            occasion: Occasion::Routine,
            records_at_end: None,
        };
        let is_possible = Descriptor::limit() >= FEWEST_DESCRIPTORS
            && valgrind_request([RUNNING_ON_VALGRIND, 0, 0, 0, 0, 0]) == 0;
        let census = Census {
            is_possible,
            due_at: NEVER.into(),
            considered_at: clock::now().into(),
            state: Mutex::new(state),
        };
        // Open the files now, since the program may soon forbid itself to open any.
        census.reopen_files();
        census
    }

    pub fn reopen_files(&self) {
        self.state.with(|state| self.is_possible.then(|| state.surveyor.open_files(-1)));
    }

    /// For a session that has stopped while its process runs on.
    pub fn let_go(&self) {
        self.state.with(|state| state.surveyor.let_go());
    }

    /// Call it in a forked child, whose open `/proc` files are still those of the parent.
    pub fn abandon(&self) {
        self.state.reset_lock();
        self.state.with(|state| state.surveyor.close_files());
    }
}

impl Session {
    /// Starts a census if one is due. Call it with each sample of RSS, on a scratch stack.
    pub(super) fn consider_census(&self, status: Option<Status>) {
        self.census.considered_at.store(clock::now(), Relaxed);
        let Some(status) = status.filter(|_| self.census.is_possible) else { return };
        self.census.state.try_with(|state| {
            let occasion =
                state.schedule.consider(nanos(), &status, self.header.trace_len.load(Relaxed));
            let is_outdated =
                occasion == Some(Occasion::Moment) && state.schedule.has_moved(&status);
            if is_outdated || occasion.is_some() && state.surveyor.job.is_none() {
                state.wanted = occasion;
            }
            if state.wanted.is_some() || state.surveyor.job.is_some() {
                let _ = self.census.due_at.compare_exchange(NEVER, 0, Relaxed, Relaxed);
            }
        });
    }

    /// Does a slice if one is due, and returns the tick at which the next one is.
    pub(super) fn continue_census(&self) -> u64 {
        let Census { due_at, considered_at, is_possible, .. } = &self.census;
        if *is_possible && clock::now() > considered_at.load(Relaxed) + LONGEST_UNCONSIDERED {
            considered_at.store(clock::now(), Relaxed);
            on_own_stack(|_| {
                let slice = Slice::new(0);
                let file = self.sampler.try_with(Sampler::status_file).flatten();
                self.consider_census(file.and_then(|file| Status::read(file).ok()));
                self.census.state.try_with(|state| state.schedule.charge(slice.used()));
            });
        }
        if due_at.load(Relaxed) <= clock::now() {
            // This keeps other threads from trying to do a slice meanwhile.
            due_at.store(NEVER, Relaxed);
            on_own_stack(|scratch| {
                self.census.state.try_with(|state| self.do_slice(state, scratch))
            });
        }
        due_at.load(Relaxed)
    }

    /// Begins a census at once. Unless it is the process's last, later calls may have to finish it.
    pub fn take_census(&self, occasion: Occasion, scratch: &mut Scratch) {
        if !self.census.is_possible || self.has_ended() {
            return;
        }
        let take = |state: &mut State| {
            let is_allowed = match occasion {
                Occasion::End => {
                    state.records_at_end.replace(self.records()) != Some(self.records())
                }
                _ => state.schedule.allows_moment(self.header.trace_len.load(Relaxed)),
            };
            if is_allowed {
                state.wanted = Some(occasion);
                self.do_slice(state, scratch);
            }
        };
        match occasion {
            Occasion::End => self.census.state.with(take),
            _ => _ = self.census.state.try_with(take),
        }
    }

    fn do_slice(&self, state: &mut State, scratch: &mut Scratch) {
        let slice = Slice::new(match state.wanted {
            Some(Occasion::End) => LONGEST_END,
            Some(Occasion::Moment | Occasion::Fork) => 2 * SLICE,
            _ => SLICE,
        });
        if self.work_on_census(state, scratch, &slice).is_none() {
            state.surveyor.job = None;
            state.schedule.begin(slice.start, Status::default());
        }
        state.schedule.charge(slice.used());
        let next = state.surveyor.job.as_ref().map_or(NEVER, |_| clock::now() + BETWEEN_SLICES);
        self.census.due_at.store(next, Relaxed);
    }

    /// `None` if the kernel will not say.
    fn work_on_census(
        &self,
        state: &mut State,
        scratch: &mut Scratch,
        slice: &Slice,
    ) -> Option<()> {
        self.is_recording().then_some(())?;
        let wanted = state.wanted.take();
        let status_file = self.sampler.with(Sampler::status_file)?;
        let files = state.surveyor.open_files(status_file)?;
        let packer = scratch.packer()?;
        let mut work = |state: &mut State| {
            if let Some((tick, payload)) = state.surveyor.work(&files, packer, slice) {
                state.schedule.bytes += self.write_census(tick, payload, state.schedule.bytes);
            }
        };
        if let Some(occasion) = wanted {
            // The census under way is dropped, unless it is nearly done or no later one can replace
            // it.
            if state.surveyor.is_nearly_done()
                || state.occasion == Occasion::Fork && state.surveyor.job.is_some()
            {
                state.surveyor.hurry();
                work(state);
                if state.surveyor.job.is_some() {
                    state.wanted = wanted;
                    return Some(());
                }
            }
            let status = Status::read(status_file).ok()?;
            let patience = state.schedule.patience(occasion, status.threads);
            state.surveyor.begin(Job {
                plan: self.plan(occasion, &status),
                tick: clock::now(),
                patience,
            });
            state.schedule.begin(slice.start, status);
            state.occasion = occasion;
        }
        work(state);
        Some(())
    }

    fn plan(&self, occasion: Occasion, status: &Status) -> Plan {
        let mut plan = Plan::default();
        plan.hints = self.hints.clone();
        // Right after the fork the child shares every page, so there is no need to find out which.
        plan.hints.is_forked &= occasion != Occasion::Fork;
        let shares = plan.hints.is_forked || status.shared > 0;
        if matches!(occasion, Occasion::Moment | Occasion::End)
            || occasion == Occasion::Routine && shares
        {
            plan.proportional_up_to = PROPORTIONAL_UP_TO;
        }
        // A seccomp filter that the program installed may kill it for a system call that it never
        // makes itself.
        plan.avoids_ioctl = status.filters != self.tracer.origin.filters;
        plan.asked_for_huge_pages = ASKED_FOR_HUGE_PAGES.load(Relaxed);
        plan
    }

    /// Returns the bytes written; `earlier` is those of all earlier censuses. Under a size limit,
    /// most of the room is left to events.
    fn write_census(&self, tick: u64, payload: &[u8], earlier: u64) -> u64 {
        let len = (HEADER_LEN + payload.len()) as u64;
        let folded = self.control().folded_bytes.load(Relaxed);
        if earlier + len > self.tracer.settings.max_size.saturating_add(folded) / 8 {
            return 0;
        }
        let header =
            Header { kind: KIND_CENSUS, lane: FROM_INSIDE, first_time: tick, ..Header::default() };
        self.write(|trace| {
            trace.append(header, payload)?;
            self.header.trace_len.store(trace.len, Relaxed);
            Ok(())
        });
        len
    }
}
