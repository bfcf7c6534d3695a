//! One watched process: when it needs a census, and where that goes.

use std::collections::HashSet;
use std::fs::File;
use std::mem::offset_of;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tracemalloc_census::Status;
use tracemalloc_trace::block::Header;
use tracemalloc_trace::census::BEFORE_STOP;
use tracemalloc_trace::ring::{FILE_MAGIC, FileHeader};

use super::thinning::{Look, Thinning};
use crate::input::native::{
    Effort, Observer, Pending, Traced, monotonic_nanos, outside_header, peek, read_clock,
};
use crate::record::files::{open_regular, trace_named_by, word_at};

const SECOND: u64 = 1_000_000_000;

pub(super) enum Need {
    None,
    Routine,
    /// The process has gone quiet in a state that no census shows yet.
    Urgent,
}

/// The figures that are cheap enough to read at every tick.
#[derive(Clone, Copy, Default)]
struct Pulse {
    nanos: u64,
    status: Status,
    has_run: Duration,
}

pub(super) struct Watched {
    traced: Traced,
    pub run: u64,
    /// Kept open, since an exec renames it.
    trace: File,
    max_trace_len: u64,
    rings: PathBuf,
    status: File,
    clock: libc::clockid_t,
    pending: Option<Pending>,
    thinning: Thinning,
    found_at: u64,
    pulse: Pulse,
    is_quiet: bool,
    has_ended: bool,
    /// The pulse at the last attempt at a census, and whether the process has been quiet since.
    looked: Pulse,
    was_quiet: bool,
}

impl Watched {
    /// `None` unless `rings` belongs to a living process whose trace is not among those `seen`.
    pub fn open(rings: &Path, seen: &mut HashSet<u64>) -> Option<Watched> {
        let file = open_regular(rings, false).ok()?;
        let word = |at: usize| word_at(&file, at as u64);
        let id = word(offset_of!(FileHeader, trace_id))?;
        if word(offset_of!(FileHeader, magic))? != FILE_MAGIC || seen.contains(&id) {
            return None;
        }
        let path = trace_named_by(&file, rings)?;
        let trace = open_regular(&path, true).ok()?;
        let traced = Traced::of(&trace).filter(|traced| traced.trace_id == id)?;
        seen.insert(id);
        if !traced.is_alive() || trace.metadata().ok()?.uid() != file.metadata().ok()?.uid() {
            return None;
        }
        let mut clock = 0;
        // SAFETY: the pointer is valid.
        let has_clock = unsafe { libc::clock_getcpuclockid(traced.pid as i32, &mut clock) } == 0;
        let now = monotonic_nanos();
        Some(Watched {
            run: peek(&path).ok()?.run,
            trace,
            max_trace_len: word(offset_of!(FileHeader, max_trace_len))?,
            rings: rings.into(),
            status: File::open(format!("/proc/{}/status", traced.pid)).ok()?,
            clock: has_clock.then_some(clock)?,
            pending: None,
            thinning: Thinning::new(now),
            found_at: now,
            pulse: Pulse::default(),
            is_quiet: false,
            has_ended: false,
            looked: Pulse::default(),
            was_quiet: false,
            traced,
        })
    }

    pub fn pid(&self) -> u32 {
        self.traced.pid
    }

    pub fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub fn last_look(&self) -> u64 {
        self.looked.nanos
    }

    pub fn check_alive(&mut self) {
        self.has_ended = !self.traced.is_alive();
    }

    pub fn poll(&mut self) {
        let Ok(status) = Status::read(self.status.as_raw_fd()) else { return self.check_alive() };
        let pulse = Pulse { nanos: monotonic_nanos(), status, has_run: read_clock(self.clock) };
        let ran = pulse.has_run.saturating_sub(self.pulse.has_run).as_nanos() as u64;
        self.is_quiet = self.pulse.nanos != 0
            && ran < (pulse.nanos - self.pulse.nanos) / 20
            && !status.has_moved(&self.pulse.status, 64);
        self.pulse = pulse;
        // If a census is overdue and the process has not changed, store the last one again with a
        // new time.
        self.was_quiet &= self.is_quiet;
        let still_holds = self.was_quiet && status == self.looked.status;
        if still_holds && self.thinning.age(pulse.nanos) >= SECOND * 5 / 4 {
            self.thinning.repeat(pulse.nanos).into_iter().for_each(|look| self.store(look));
        }
    }

    fn is_as_it_was(&self) -> bool {
        (self.pulse.has_run, self.pulse.status) == (self.looked.has_run, self.looked.status)
    }

    pub fn need(&self) -> Need {
        let age = self.pulse.nanos.saturating_sub(self.looked.nanos);
        let has_moved = self.pulse.status.has_moved(&self.looked.status, 64);
        let interval = match self.is_as_it_was() && self.was_quiet {
            // Even an idle process's PSS changes, as others map or unmap the pages that it shares.
            true => 4 * SECOND,
            false => (self.pulse.nanos.saturating_sub(self.found_at) / 8).clamp(SECOND / 4, SECOND),
        };
        match () {
            () if self.is_quiet && (has_moved || !self.was_quiet) => Need::Urgent,
            () if age >= interval || has_moved && age >= SECOND / 6 => Need::Routine,
            () => Need::None,
        }
    }

    /// Takes a census. If the kernel refuses, the trace has only the tracer's own censuses.
    pub fn look(&mut self, observer: &mut Observer) {
        (self.looked, self.was_quiet) = (self.pulse, self.is_quiet);
        let effort = if self.is_quiet { Effort::FULL } else { Effort::SLIGHT };
        let nanos = monotonic_nanos();
        if let Ok(payload) = observer.look_at(&self.traced, effort) {
            self.store(Look { nanos, status: self.pulse.status, payload });
        } else {
            self.thinning.stop_repeating();
        }
    }

    pub fn look_before_signal(&mut self, observer: &mut Observer) {
        self.poll();
        self.is_quiet = true;
        self.look(observer);
        self.thinning.keep_last();
    }

    /// Tells readers that whatever follows the last census is the program's shutdown.
    pub fn mark_last_before_stop(&mut self) {
        let (Some(pending), Some(last)) = (&mut self.pending, self.thinning.last()) else { return };
        let header = outside_header(self.traced.trace_id, last.nanos);
        let _ = pending.write(Header { count: BEFORE_STOP, ..header }, &last.payload);
        self.thinning.keep_last();
    }

    fn store(&mut self, look: Look) {
        if self.pending.is_none() {
            self.pending = Pending::beside(&self.rings).ok();
        }
        let Some(pending) = &mut self.pending else { return };
        let trace_len = self.trace.metadata().map_or(0, |it| it.len().min(it.blocks() * 512));
        if self.thinning.keeps_last(&look, pending.kept_len(), trace_len) {
            pending.keep_last();
        }
        // The error is ignored, because the tracer reports a full disk itself.
        let _ = pending.write(outside_header(self.traced.trace_id, look.nanos), &look.payload);
        self.thinning.follow_with(look);
    }

    /// If this fails, readers still find the censuses beside the trace.
    pub fn finish(self) {
        let _ = self.pending.map(|pending| pending.move_into(&self.trace, self.max_trace_len));
    }
}
