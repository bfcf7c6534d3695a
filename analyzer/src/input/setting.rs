//! What naming a trace's stacks needs to know besides their addresses.

use std::fmt;
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;

use super::{Process, Source};

/// Enough to meet a program's usual callers, and read in a few milliseconds.
const EVENTS_FOR_SIZES: usize = 500_000;

#[derive(Debug, Clone, Default)]
pub(crate) struct Setting {
    /// `None` unless our tracer recorded the stacks.
    pub life: Option<Life>,
    /// The executable, and the symbolic link by which it was started.
    pub link: Option<(PathBuf, PathBuf)>,
    /// Whether the addresses are those at run time, from which no offset can be told.
    pub has_runtime_addresses: bool,
    pub(super) requests: Option<Arc<Requests>>,
}

/// When a process lived, and as which user. That tells its files from those of another process with
/// the same id.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Life {
    pub pid: u64,
    /// In seconds of Unix time, as is `until`.
    pub from: u64,
    /// When it was last known to live.
    pub until: u64,
    /// The owner of its trace.
    pub user: u32,
}

impl Setting {
    pub(super) fn of(process: &Process, trace: &Path, is_running: bool) -> Setting {
        let life = trace.metadata().ok().filter(|_| process.pid != 0).map(|file| {
            // A killed process wrote to its rings last.
            let rings = trace.with_file_name(&process.rings).metadata().ok();
            let rings = rings.filter(|rings| rings.is_file()).map_or(0, |rings| rings.mtime());
            let until = if is_running { u64::MAX } else { file.mtime().max(rings) as u64 };
            Life { pid: process.pid, from: process.started, until, user: file.uid() }
        });
        Setting { life, link: link(process), ..Setting::default() }
    }

    /// The least and the most that each stack asked for early in the trace.
    pub fn sizes(&self) -> impl Iterator<Item = (u32, (u64, u64))> {
        let sizes = self.requests.iter().flat_map(|it| it.sizes.get_or_init(|| it.read()));
        sizes.map(|(&stack, &sizes)| (stack, sizes))
    }
}

/// One executable can be several programs, as `redis-check-rdb` is also `redis-server`.
fn link(process: &Process) -> Option<(PathBuf, PathBuf)> {
    let (executable, command) = (Path::new(&process.executable), process.command.first()?);
    // A running server may have appended its state to its name.
    let called = [command.as_str(), command.split(' ').next()?].map(Path::new);
    let beside = called.iter().filter_map(|it| Some(executable.with_file_name(it.file_name()?)));
    let mut paths = called.iter().filter(|it| it.is_absolute()).map(PathBuf::from).chain(beside);
    let link = paths.find(|path| path.canonicalize().is_ok_and(|it| it == executable))?;
    // Keep the executable's name if it contains the link's: `python3.11` says more than `python3`.
    let adds_nothing = executable.file_name()?.to_str()?.contains(link.file_name()?.to_str()?);
    (!adds_nothing).then(|| (executable.into(), link))
}

pub(super) struct Requests {
    events: Arc<dyn Source>,
    sizes: OnceLock<HashMap<u32, (u64, u64)>>,
}

impl Requests {
    pub fn new(events: Arc<dyn Source>) -> Arc<Requests> {
        Arc::new(Requests { events, sizes: OnceLock::new() })
    }

    fn read(&self) -> HashMap<u32, (u64, u64)> {
        let (mut sizes, mut left) = (HashMap::default(), EVENTS_FOR_SIZES);
        // Errors are ignored here. The command reads the trace itself, and reports any damage.
        let _ = self.events.read(&mut |batch, _| {
            for event in batch.iter().take(left).filter(|event| event.op.is_allocation()) {
                let (least, most) = sizes.entry(event.stack).or_insert((u64::MAX, 0));
                (*least, *most) = (event.size.min(*least), event.size.max(*most));
            }
            left = left.saturating_sub(batch.len());
            if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        sizes
    }
}

impl fmt::Debug for Requests {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Requests").finish_non_exhaustive()
    }
}
