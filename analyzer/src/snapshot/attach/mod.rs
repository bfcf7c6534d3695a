//! Records a process that is already running, starting from a snapshot.
//!
//! A borrowed thread loads the tracer ([`load`], [`inject`]). Then, in one stop, we read the heap
//! and send malloc's calls through the tracer ([`switches`]). Its trace comes out through files in
//! memory ([`spool`]), and is put after the snapshot ([`join`]).

mod checks;
mod inject;
mod join;
mod load;
mod safe_point;
mod spool;
mod switches;

use std::io::{self, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use super::allocator::Allocator;
use super::ptrace::{self, Stopped};
use super::{Reading, Snapshot};
use crate::input::Trace;
use crate::input::native::{Effort, Observer, Traced, decode_census, monotonic_nanos};
use inject::Injector;
use safe_point::Dangers;
use spool::Spool;

/// How the names of the tracer's files in memory begin, the library's among them.
const MEMORY_FILE: &str = "memfd:tracemalloc";
/// How long threads get to leave malloc. A call that is under way when recording starts would be in
/// neither the snapshot nor the recording.
const TIME_TO_LEAVE_MALLOC: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, Copy)]
pub(crate) struct Settings {
    pub stack_depth: u16,
    pub timing: bool,
    pub max_size: u64,
    pub despite_seccomp: bool,
}

pub(crate) struct Attached {
    /// The heap as it was when recording started.
    pub snapshot: Snapshot,
    injector: Injector,
    exports: load::Exports,
    spool: Spool,
    traced: Traced,
    observer: Observer,
    /// The payloads of our censuses, each with its time. All times here are nanoseconds of
    /// `CLOCK_MONOTONIC`.
    censuses: Vec<(u64, Vec<u8>)>,
    began: u64,
    next_census: u64,
}

impl Attached {
    /// The recording is kept in `directory` until it is written.
    pub fn to(
        pid: u32,
        library: &Path,
        settings: Settings,
        directory: TempDir,
    ) -> Result<Attached> {
        let live = super::open(pid)?;
        let allocator = Allocator::identify(&live);
        let libc = checks::admit(&live, &allocator, settings.despite_seccomp)?;
        let dangers = Dangers::new(&live);
        let mut injector = Injector::new(live, dangers, &libc)?;
        let exports = load::tracer(&mut injector, &libc, library)?;
        let descriptors = begin(&mut injector, exports, &allocator, settings)?;
        let spool = Spool::new(&injector.live, descriptors, directory)?;
        let mut traced = Traced::of(&spool.trace).context("the tracer's first note is damaged")?;
        // The tracer knows only the id that it has in its own namespace.
        traced.pid = injector.live.pid;
        let began = spool.began().context("the tracer's first note is damaged")?;

        let (mut observer, stopped_at) = (Observer::default(), Instant::now());
        let reading = with_threads_outside_malloc(&mut injector, |injector| {
            let census = decode_census(&observer.look_at(&traced, Effort::SLIGHT)?)?;
            let heap = allocator.read_heap(&injector.live, &census.resident);
            switches::turn(&injector.live, exports.switches, true)?;
            Ok(Reading { heap, census: Some(census) })
        })?;
        let (stopped_for, live) = (Some(stopped_at.elapsed()), &injector.live);
        let mut snapshot =
            Snapshot { stopped_for, ..Snapshot::new(live, live.identity(), allocator, reading) };
        if snapshot.heap.is_none() {
            snapshot.census = None;
            snapshot.warnings = vec![format!(
                "the process {}, and its heap could not be read from outside, so the earlier blocks and the heap's size are unknown",
                snapshot.allocator.in_words()
            )];
        }
        let (censuses, next_census) = (Vec::new(), monotonic_nanos() + 1_000_000_000);
        Ok(Attached {
            snapshot,
            injector,
            exports,
            spool,
            traced,
            observer,
            censuses,
            began,
            next_census,
        })
    }

    /// To be called every few dozen milliseconds. False once nothing more will be recorded.
    pub fn follow(&mut self) -> Result<bool> {
        self.spool.pump()?;
        // The tracer takes its own censuses, but only while the program calls it.
        if monotonic_nanos() >= self.next_census {
            self.take_census(Effort::SLIGHT);
        }
        Ok(self.injector.live.is_there() && self.spool.is_recording())
    }

    fn take_census(&mut self, effort: Effort) {
        let start = monotonic_nanos();
        self.censuses.extend(self.observer.look_at(&self.traced, effort).map(|it| (start, it)));
        let (end, age) = (monotonic_nanos(), start.saturating_sub(self.began));
        self.next_census = end + (20 * (end - start)).max(age / 16).max(1_000_000_000);
    }

    /// If this fails, the tracer stops by itself when we end, and calls pass through it.
    pub fn detach(&mut self) -> Result<()> {
        self.take_census(Effort::FULL);
        let Attached { injector, spool, exports, .. } = self;
        let turned = with_threads_outside_malloc(injector, |injector| {
            switches::turn(&injector.live, exports.switches, false)?;
            spool.take_the_rest()
        });
        if turned.is_err() {
            spool.take_the_rest()?;
            return turned
                .or_else(|error| if injector.live.is_there() { Err(error) } else { Ok(()) });
        }
        // This call only closes the tracer's descriptors. The next attachment does that too, so
        // give up early.
        injector.patience = Duration::from_secs(1);
        if injector.call(exports.detach, [0; 3], b"").is_ok() {
            spool.empty_rings();
        }
        Ok(())
    }

    /// After [`Attached::detach`].
    pub fn write(self, output: impl Write) -> Result<()> {
        let since = |nanos: u64| nanos.saturating_sub(self.began);
        let seen = join::Seen {
            censuses: self.censuses.into_iter().map(|(nanos, it)| (since(nanos), it)).collect(),
            end_time: since(monotonic_nanos()),
            cause: match self.injector.live.is_there() {
                true => "analyze detached",
                false => "the process was killed, left by _exit, or started another program",
            },
        };
        join::write(output, &self.snapshot, &Trace::open(&self.spool.path())?, &seen)
    }
}

/// Makes the tracer ready to record, and gives the descriptors of its trace and its rings.
fn begin(
    injector: &mut Injector,
    exports: load::Exports,
    allocator: &Allocator,
    settings: Settings,
) -> Result<[u32; 2]> {
    // The arenas of a running process can look wrong for a moment.
    let arena = (0..100).find_map(|_| allocator.main_arena(&injector.live));
    let (arena, layout) = arena.map_or((0, 0), |it| (it.address as u64, it.layout.since.0.into()));
    // As in `preload/src/attach/mod.rs`.
    let request = [
        arena,
        layout,
        injector.first_thread_pointer,
        settings.stack_depth.into(),
        settings.timing.into(),
        settings.max_size,
    ];
    let request = request.map(u64::to_ne_bytes);
    let (result, _) =
        injector.call(exports.attach, [injector.text_address(), 0, 0], request.as_flattened())?;
    ensure!(result != -i64::from(libc::EBUSY), "another analyze is recording it");
    ensure!(
        result >= 0,
        "the tracer cannot start: {}",
        io::Error::from_raw_os_error(result.wrapping_neg() as i32)
    );
    Ok([result as u32, (result >> 32) as u32])
}

fn with_threads_outside_malloc<T: Send>(
    injector: &mut Injector,
    work: impl FnOnce(&Injector) -> Result<T> + Send,
) -> Result<T> {
    ensure!(injector.live.is_there(), "it has ended, or started another program");
    ptrace::as_tracer(|| {
        let mut stopped = Stopped::new(injector.live.pid)?;
        stopped.leave_malloc(
            &injector.dangers.code.iter().collect::<Vec<_>>(),
            TIME_TO_LEAVE_MALLOC,
        )?;
        ensure!(injector.live.is_there(), "it has started another program");
        injector.live.refresh()?;
        work(injector)
    })
}
