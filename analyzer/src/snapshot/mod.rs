//! Reads the heap of a process that has no tracer, from outside or from its core file.

mod allocator;
pub(crate) mod attach;
mod groups;
mod heap;
mod image;
mod ptrace;
mod write;

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::input::{Census, Trace, native};
use allocator::Allocator;
use groups::Groups;
use heap::{Heap, State};
use image::{Core, Identity, Image, Live};
pub(crate) use ptrace::HeldSignals;
use ptrace::Stopped;

/// The `format` of a snapshot's process.
pub(crate) const FORMAT: &str = "snapshot";
/// How long busy threads get to leave malloc. The heap can still be read if one has not.
const TIME_TO_LEAVE_MALLOC: Duration = Duration::from_millis(20);

/// One moment of a process.
pub(crate) struct Snapshot {
    /// Why the snapshot is incomplete, if it is.
    pub warnings: Vec<String>,
    pub stopped_for: Option<Duration>,
    identity: Identity,
    allocator: Allocator,
    /// `None` under another allocator than glibc's.
    heap: Option<Heap>,
    /// The group of each block, in the order of [`Heap::blocks`], and the groups' names.
    groups: (Vec<u32>, Vec<String>),
    /// `None` for a core file, which does not say what was resident.
    census: Option<Census>,
}

/// What has to be read while the process stands still.
struct Reading {
    heap: Option<Heap>,
    census: Option<Census>,
}

impl Reading {
    fn of(live: &mut Live, allocator: &Allocator) -> Result<Reading> {
        live.refresh().map_err(|error| ptrace::explain(live.pid, error))?;
        let census = native::take_census(live.thread)?;
        let heap = allocator.read_heap(live, &census.resident);
        Ok(Reading { heap, census: Some(census) })
    }
}

impl Snapshot {
    /// Without `stops`, the process runs on while it is read.
    pub fn of_process(pid: u32, stops: bool) -> Result<Snapshot> {
        let take = || {
            let mut live = open(pid)?;
            let allocator = Allocator::identify(&live);
            let started = Instant::now();
            let reading = ptrace::as_tracer(|| {
                let mut stopped = stops.then(|| Stopped::new(pid)).transpose()?;
                if let Some(stopped) = &mut stopped {
                    stopped.leave_malloc(&allocator.code, TIME_TO_LEAVE_MALLOC)?;
                }
                Reading::of(&mut live, &allocator)
            })?;
            let stopped_for = stops.then(|| started.elapsed());
            ensure!(live.is_there(), "it ended or started another program while it was read");
            Ok(Snapshot {
                stopped_for,
                ..Snapshot::new(&live, live.identity(), allocator, reading)
            })
        };
        take().with_context(|| format!("cannot read process {pid}"))
    }

    pub fn of_core(path: &Path) -> Result<Snapshot> {
        let take = || {
            ensure!(path.metadata()?.is_file(), "it is not a plain file; name a core file");
            let core = Core::open(File::open(path)?)?;
            let allocator = Allocator::identify(&core);
            ensure!(
                allocator.name == "glibc",
                "its process {}, and only glibc's heap can be read from a core file; take a snapshot of the running process",
                allocator.in_words()
            );
            let heap = allocator.read_heap(&core, &core.stored());
            ensure!(
                heap.is_some(),
                match core.is_cut {
                    true =>
                        "it is cut short before glibc's variables; raise `ulimit -c`, or make room on the disk",
                    false => NO_ARENA,
                }
            );
            let reading = Reading { heap, census: None };
            let mut snapshot = Snapshot::new(&core, core.identity.clone(), allocator, reading);
            snapshot.warnings.extend(core.is_cut.then(|| "the core file is cut short".into()));
            Ok(snapshot)
        };
        take().with_context(|| format!("cannot read {}", path.display()))
    }

    fn new(image: &dyn Image, identity: Identity, allocator: Allocator, reading: Reading) -> Self {
        let Reading { mut heap, mut census } = reading;
        let (mut warnings, mut groups) = (Vec::new(), Default::default());
        if let Some(heap) = &mut heap {
            heap.find_cached();
            census.iter_mut().for_each(|census| complete(census, heap));
            (warnings, groups) = (heap.warnings(), Groups::of(image, heap));
            if allocator.glibc_version.is_none() {
                warnings
                    .push("the process's libc could not be read, so its version is a guess".into());
            }
        } else if allocator.name == "glibc" {
            warnings.push(format!("{NO_ARENA}, so this holds only the kernel's figures"));
        } else {
            warnings.push(format!(
                "the process {}, whose heap cannot be read from outside, so this holds only the kernel's figures; to see its blocks, start it with `analyze record`",
                allocator.in_words()
            ));
        }
        Snapshot { warnings, stopped_for: None, identity, allocator, heap, groups, census }
    }

    /// How many blocks are in use, and their bytes with headers. `None` if the heap was not read.
    pub fn in_use(&self) -> Option<(u64, u64)> {
        let blocks = self.heap.as_ref()?.blocks();
        Some(blocks.fold((0, 0), |(count, bytes), block| (count + 1, bytes + block.allocated)))
    }

    /// As a trace in a temporary file, which goes by `name`.
    pub fn into_trace(self, name: &Path) -> Result<Trace> {
        let write = || self.write(tempfile::tempfile()?);
        native::open(
            write().context("cannot write a temporary file; set TMPDIR to a roomy directory")?,
            name,
        )
    }
}

const NO_ARENA: &str = "glibc's main arena was not found: malloc was never called, or the arena is damaged, or the C library is not glibc 2.27 or later for 64 bits";

fn open(pid: u32) -> Result<Live> {
    ensure!(pid != std::process::id(), "that is analyze itself");
    Live::open(pid).map_err(|error| ptrace::explain(pid, error))
}

/// Adds the cached chunks and the arenas' tops to the census.
fn complete(census: &mut Census, heap: &Heap) {
    let others = || heap.arenas.iter().filter(|arena| !arena.is_main);
    census.cached = Some(heap.ranges_of(State::Cached));
    census.arena_tops = others().map(|arena| arena.top.clone()).collect();
}
