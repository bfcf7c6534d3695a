//! Takes censuses of other processes.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tracemalloc_census::{Error, Files, Hints, Plan, Survey};
use tracemalloc_trace::Packer;
use tracemalloc_trace::block::FILE_HEADER_LEN;
use tracemalloc_trace::note::Note;
use tracemalloc_trace::ring::FILE_MAGIC;

use super::codec::{PACKER_RECORDS, decode_census};
use crate::input::Census;
use crate::input::native::read_block;

/// Zero if it is the clock of a process that has ended.
pub(crate) fn read_clock(clock: libc::clockid_t) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is valid.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

pub(crate) fn monotonic_nanos() -> u64 {
    read_clock(libc::CLOCK_MONOTONIC).as_nanos() as u64
}

/// How long this thread has run.
pub(crate) fn thread_time() -> Duration {
    read_clock(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// A census of a process that has no tracer. `cached` and `arena_tops` stay unknown.
pub(crate) fn take_census(pid: u32) -> Result<Census> {
    let take = || -> Result<Census> {
        let payload =
            Observer::default().take(&open_files(pid)?, &Hints::default(), Effort::FULL)?;
        Ok(decode_census(&payload)?)
    };
    take().with_context(|| format!("cannot measure the memory of process {pid}"))
}

/// In the order of [`Files::NAMES`].
type Opened = [File; 5];

fn open_files(pid: u32) -> Result<Opened> {
    let open = |name| {
        let path = format!("/proc/{pid}/{name}");
        File::open(&path).with_context(|| format!("cannot open {path}"))
    };
    let [status, maps, pagemap, memory, rollup] = Files::NAMES.map(open);
    Ok([status?, maps?, pagemap?, memory?, rollup?])
}

/// The process that writes a trace, or wrote it.
pub(crate) struct Traced {
    pub pid: u32,
    pub trace_id: u64,
    /// In the unit of `/proc/PID/stat`. With the pid, it tells the process from all others.
    start: u64,
    hints: Hints,
}

impl Traced {
    /// `None` for a trace whose tracer does not say where its own memory is.
    pub fn of(trace: &File) -> Option<Traced> {
        let mut payload = Vec::new();
        read_block(trace, FILE_HEADER_LEN as u64, &mut payload).ok()?;
        let note = Note::parse(&payload).ok()?;
        Some(Traced {
            pid: note.number("pid")?.try_into().ok()?,
            trace_id: note.number("id")?,
            start: note.number("process_start")?,
            hints: Hints::read(&note)?,
        })
    }

    pub fn start(&self) -> u64 {
        self.start
    }

    /// Whether any of its threads has yet to end. It may run another program by now.
    pub fn is_alive(&self) -> bool {
        let stat = std::fs::read(format!("/proc/{}/stat", self.pid)).unwrap_or_default();
        // The name before the last parenthesis may hold anything.
        let stat = String::from_utf8_lossy(stat.rsplit(|&byte| byte == b')').next().unwrap_or(&[]));
        let fields: Vec<_> = stat.split_whitespace().collect();
        fields.get(19).is_some_and(|start| start.parse() == Ok(self.start))
            && (fields[0] != "Z" || fields[17] != "1")
    }

    /// Whether its rings are still mapped and in use. They are not after an exec, or once the trace
    /// has ended.
    fn is_recording(&self, memory: &File) -> bool {
        let mut start = [[0; 8]; 2];
        memory.read_exact_at(start.as_flattened_mut(), self.hints.tracer[2].start).is_ok()
            && start.map(u64::from_ne_bytes) == [FILE_MAGIC, self.trace_id]
    }
}

/// How much to spend on the slow parts of a census.
#[derive(Clone, Copy)]
pub(crate) struct Effort {
    /// glibc's caches stay unknown if they take more processor time.
    patience: Duration,
    /// The largest RSS for which to ask for the proportional one.
    proportional_up_to: u64,
}

impl Effort {
    pub const FULL: Effort =
        Effort { patience: Duration::from_millis(500), proportional_up_to: u64::MAX };
    /// For a busy process, whose census will soon be out of date.
    pub const SLIGHT: Effort =
        Effort { patience: Duration::from_millis(3), proportional_up_to: 1 << 30 };
}

/// Keeps its buffers between censuses.
pub(crate) struct Observer {
    survey: Vec<u64>,
    packer: Vec<u64>,
}

impl Default for Observer {
    fn default() -> Self {
        let packer = vec![0; Packer::words_needed(PACKER_RECORDS)];
        Observer { survey: vec![0; 16 * Survey::FIRST_WORDS], packer }
    }
}

impl Observer {
    /// The payload of a census block.
    pub fn look_at(&mut self, traced: &Traced, effort: Effort) -> Result<Vec<u8>> {
        ensure!(traced.is_alive(), "it has ended");
        let files = open_files(traced.pid)?;
        let check = || {
            ensure!(traced.is_recording(&files[3]), "it is no longer recorded");
            Ok(())
        };
        check()?;
        let payload = self.take(&files, &traced.hints, effort)?;
        check().map(|()| payload)
    }

    fn take(&mut self, files: &Opened, hints: &Hints, effort: Effort) -> Result<Vec<u8>> {
        let mut plan = Plan::default();
        (plan.hints, plan.proportional_up_to) = (hints.clone(), effort.proportional_up_to);
        let files = Files::new(files.each_ref().map(AsRawFd::as_raw_fd));
        let mut packer =
            Packer::new(&mut self.packer, PACKER_RECORDS).context("zstd refused its workspace")?;
        loop {
            let (mut survey, mut reading_since) = (Survey::new(&mut self.survey), None);
            survey.begin(plan.clone());
            let error = loop {
                if survey.is_reading_caches()
                    && *reading_since.get_or_insert_with(thread_time) + effort.patience
                        <= thread_time()
                {
                    survey.skip_caches();
                }
                match survey.step(&files, &mut packer) {
                    Ok(true) => return Ok(survey.payload().to_vec()),
                    Ok(false) => {}
                    Err(error) => break error,
                }
            };
            if error != Error::Full || self.survey.len() >= Survey::MOST_WORDS {
                bail!(error);
            }
            self.survey = vec![0; 4 * self.survey.len()];
        }
    }
}
