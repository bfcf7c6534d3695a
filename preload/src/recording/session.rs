//! The recording of one process into one trace.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use tracemalloc_census::Hints;
use tracemalloc_trace::Sample;
use tracemalloc_trace::note::NoteWriter;
use tracemalloc_trace::ring::{FileHeader, Ring};

use super::census::{Census, Occasion};
use super::chores::{Budgets, Sampler};
use super::markers::KnownNames;
use super::precision::Precision;
use super::process_note::describe_process;
use super::python::PythonStacks;
use super::scratch::Scratch;
use super::stacks::Stacks;
use super::steering::Paused;
use super::threads::{FIRST_LANE, Lanes};
use super::{LIVE, Sampling, Tracer};
use crate::files::{self, Failure, Identity, MAX_NOTE_LEN, RingsFile, TraceFile};
use crate::glibc::attached::is_attached;
use crate::sys::memory::{self, Span};
use crate::sys::{self, Errno, Mutex, clock, file};

/// What the hot path reads comes first, and is rarely written.
#[repr(C)]
pub struct Session {
    pub(super) precision: Precision,
    pub paused: Paused,
    pub timing: bool,
    pub valgrind_log: bool,
    /// Tells this session's lanes from those of the parent process.
    pub epoch: u32,
    pub stack_depth: usize,
    pub(super) python: Option<PythonStacks>,
    pub tracer: &'static Tracer,
    pub identity: Identity,
    /// The trace that holds the blocks this process inherited, and the time of the fork.
    pub forked_from: Option<(u64, u64)>,
    pub started: u64,
    pub(super) stacks: Stacks,
    pub(super) header: &'static FileHeader,
    pub(super) lanes: Lanes,
    pub(super) threads: AtomicU32,
    pub(super) sampler: Mutex<Sampler>,
    pub(super) budgets: Budgets,
    pub(super) hints: Hints,
    pub(super) census: Census,
    /// Set once the process has changed its user or its root, until the trace has a warning of it.
    pub(super) may_lack_rights: AtomicBool,
    pub(super) marker_names: KnownNames,
    /// As in the header, but private, so that a child sees it as it was at the fork.
    pub(super) opening_records: AtomicU64,
    /// The trace has its end, and any later call goes straight to the file.
    ended: AtomicBool,
    disabled: AtomicBool,
    pub(super) trace: Mutex<TraceFile>,
    pub(super) rings: Mutex<RingsFile>,
    /// `None` if every block is recorded.
    pub sampling: Option<Sampling>,
}

/// What a forked child takes over.
pub struct Heritage {
    pub epoch: u32,
    pub paused: bool,
    pub forked_from: Option<(u64, u64)>,
    pub rings_span: sys::Result<Span>,
}

impl Heritage {
    pub fn none() -> Heritage {
        Heritage { epoch: 0, paused: false, forked_from: None, rings_span: RingsFile::new_span() }
    }
}

impl Session {
    /// Creates the files. If that fails, it says why.
    pub fn start(
        tracer: &'static Tracer,
        identity: Identity,
        heritage: Heritage,
        scratch: &mut Scratch,
    ) -> Option<&'static Session> {
        let complain = |path: &file::Path, cause: Failure| {
            files::say(format_args!("cannot record to {path}: {cause}; the program runs untraced"));
        };
        let settings = &tracer.settings;
        let created = files::create(settings, &tracer.tree, &identity, scratch.packer()?)
            .map_err(|(errno, path)| complain(&path, errno.into()))
            .ok()?;
        let (path, rings_path) = (created.trace.path.clone(), created.rings.path.clone());

        let mut header =
            FileHeader::new(identity.trace_id, identity.start_in_namespace(), settings.max_size);
        header.trace_path[..path.len()].copy_from_slice(&path);
        let open = || -> Result<&'static Session, Failure> {
            let span = heritage.rings_span?;
            let is_forked = heritage.epoch > 0 && !is_attached();
            let hints = tracer.origin.hints(tracer.library, span.range(), is_forked);
            let (rings, header) = RingsFile::new(created.rings, span, header)?;
            let is_paused = if heritage.epoch == 0 { settings.paused } else { heritage.paused };
            let session: &Session = memory::leak(Session {
                precision: Precision::new((!settings.timing).then_some(FIRST_LANE)),
                paused: Paused::new(is_paused, rings.control()),
                timing: settings.timing,
                valgrind_log: settings.valgrind_log && heritage.epoch == 0,
                epoch: heritage.epoch + 1,
                stack_depth: settings.stack_depth,
                python: PythonStacks::start(tracer),
                tracer,
                identity,
                forked_from: heritage.forked_from,
                started: clock::now(),
                stacks: Stacks::new(),
                header,
                lanes: Lanes::new(),
                threads: AtomicU32::new(0),
                sampler: Mutex::new(Sampler::new()),
                budgets: Budgets::default(),
                hints,
                census: Census::new(),
                may_lack_rights: AtomicBool::new(false),
                marker_names: KnownNames::new(),
                opening_records: AtomicU64::new(u64::MAX),
                ended: AtomicBool::new(false),
                disabled: AtomicBool::new(false),
                trace: Mutex::new(TraceFile {
                    descriptor: created.trace,
                    len: 0,
                    max_len: settings.max_size,
                    control: rings.control(),
                }),
                rings: Mutex::new(rings),
                sampling: settings.sample.map(Sampling::new),
            })?;
            session.trace.with(|trace| {
                trace.write_file_header()?;
                session.append_note(trace, "process", |note| {
                    describe_process(note, session, file::split_name(&rings_path).1)
                })
            })?;
            if settings.sample.is_some() {
                session.write_note("warning", |note| _ = note.text("text", Sample::WARNING));
            }
            if !settings.warning.is_empty() {
                session.write_note("warning", |note| _ = note.text("text", &*settings.warning));
            }
            if let Some(Err(refusal)) = &tracer.python {
                session.write_note("warning", |note| _ = note.text("text", &**refusal));
            }
            Ok(session)
        };
        let session = open().map_err(|cause| {
            complain(&path, cause);
            file::remove(&path);
            file::remove(&rings_path);
        });
        drop(created.directory_lock);
        session.ok()
    }

    pub fn is_recording(&self) -> bool {
        !self.disabled.load(Acquire)
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }

    /// From here on, calls pass straight to the allocator.
    pub fn disable(&self) {
        self.disabled.store(true, Release);
        let _ = LIVE.epoch.compare_exchange(self.epoch, 0, Relaxed, Relaxed);
    }

    /// Gives `write` the trace, and ends the recording if it fails. Only on a scratch stack.
    pub(super) fn write(&self, write: impl FnOnce(&mut TraceFile) -> Result<(), Failure>) {
        self.trace.with(|trace| {
            if let Some(Err(cause)) = self.is_recording().then(|| write(trace)) {
                self.disable();
                trace.end("stopped", Some(cause));
                self.remove_rings();
                files::say(format_args!(
                    "stopped recording to {}: {cause}; the program runs on untraced",
                    trace.descriptor.path
                ));
            }
        });
    }

    pub(super) fn fail(&self, errno: Errno) {
        self.write(|_| Err(errno.into()));
    }

    fn append_note(
        &self,
        trace: &mut TraceFile,
        topic: &str,
        fill: impl FnOnce(&mut NoteWriter),
    ) -> Result<(), Failure> {
        let mut buffer = [0; MAX_NOTE_LEN];
        let mut note = NoteWriter::new(&mut buffer, topic);
        fill(&mut note);
        trace.append_note(note)?;
        self.header.trace_len.store(trace.len, Relaxed);
        Ok(())
    }

    /// Only on a scratch stack.
    pub fn write_note(&self, topic: &str, fill: impl FnOnce(&mut NoteWriter)) {
        self.write(|trace| self.append_note(trace, topic, fill));
    }

    /// A later process note replaces the first.
    pub(super) fn describe_again(&self) {
        let rings = self.rings.with(|rings| rings.descriptor.path.clone());
        self.write_note("process", |note| describe_process(note, self, file::split_name(&rings).1));
    }

    pub(super) fn add_ring(
        &self,
        lane: u32,
        capacity: usize,
        sequence: u64,
    ) -> sys::Result<&'static Ring> {
        self.rings.with(|rings| rings.add_ring(lane, capacity, sequence))
    }

    /// The magic goes too, in case the process no longer has the right to remove the file.
    fn remove_rings(&self) {
        self.header.magic.store(0, Release);
        self.rings.with(|rings| rings.remove());
    }

    /// Opens again what the program has closed, while the process still has the right to.
    pub fn reopen_files(&self, _: &mut Scratch) {
        self.write(|trace| Ok(trace.descriptor.get().map(drop)?));
        let _ = self.rings.with(|rings| rings.descriptor.get());
        self.sampler.with(Sampler::status_file);
        self.census.reopen_files();
        self.may_lack_rights.store(true, Relaxed);
    }

    pub(super) fn records(&self) -> u64 {
        self.lanes().map(|lane| lane.records()).sum()
    }

    /// Completes the trace as the process exits.
    pub fn end(&self, scratch: &mut Scratch) {
        self.take_census(Occasion::End, scratch);
        if self.ended.swap(true, SeqCst) {
            return;
        }
        self.lanes().for_each(|lane| lane.chores_at.store(0, SeqCst));
        self.drain_all(scratch);
        self.write_outside_markers();
        self.write(|trace| {
            trace.end("exit", None);
            self.remove_rings();
            Ok(())
        });
    }

    /// In a forked child, gives up the parent's recording.
    ///
    /// Its memory is abandoned and not freed: threads that no longer exist may have left it halfway
    /// through a change, and a call that the fork interrupted may still return into it.
    pub fn abandon(&self, call_in_progress: bool) -> Heritage {
        self.disabled.store(true, Release);
        self.trace.reset_lock();
        self.rings.reset_lock();
        self.sampler.reset_lock();
        self.trace.with(|trace| trace.descriptor.close());
        self.sampler.with(|sampler| sampler.close());
        self.census.abandon();

        // A parent that made no call of its own may vanish at an exec, so refer past it.
        let made_calls = self.records() != self.opening_records.load(Relaxed);
        let last_time = self.lanes().map(|lane| lane.last_time.load(Relaxed)).max();
        Heritage {
            epoch: self.epoch,
            paused: self.paused.load(Relaxed),
            forked_from: last_time
                .filter(|_| made_calls)
                .map(|time| (self.identity.trace_id, time))
                .or(self.forked_from),
            rings_span: self.rings.with(|rings| rings.abandon(call_in_progress)),
        }
    }
}
