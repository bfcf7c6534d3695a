//! Turns a file of any format into one ordered stream of events.

mod census;
pub mod foreign;
mod metadata;
pub mod native;
mod own_pools;
mod pages;
mod past;
mod python;
mod ranges;
mod sample;
mod setting;
mod stacks;

use std::fs::File;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use tracemalloc_trace::Event;

pub(crate) use census::{Area, AreaKind, CENSUS_MARK, Census, Censuses, marks_census};
pub use metadata::{Ending, Features, Metadata, Pool, PoolKind, Process};
pub(crate) use own_pools::OwnPool;
pub(crate) use past::{Past, PastCheckpoint, PastLevel, PastTrend};
pub(crate) use ranges::{Cursor, Ranges};
pub(crate) use setting::Life;
pub use stacks::{Location, Module, SourceFrame, StackEnd, Stacks};

/// No machine gives a larger block. Larger sizes are read as this, so that sums cannot overflow.
pub const MAX_BLOCK_SIZE: u64 = 1 << 47;

/// Takes a batch of events and the share of the stream that is done, and says whether to go on.
pub type Sink<'a> = dyn FnMut(&[Event], f64) -> ControlFlow<()> + 'a;

/// A stream of events that can be read any number of times.
pub trait Source: Send + Sync {
    fn read(&self, sink: &mut Sink) -> Result<()>;
}

impl Source for Vec<Event> {
    fn read(&self, sink: &mut Sink) -> Result<()> {
        let _ = sink(self, 1.0);
        Ok(())
    }
}

/// An open trace. All that is not an event, stacks included, is known before the first event.
pub struct Trace {
    pub path: PathBuf,
    pub meta: Metadata,
    source: Arc<dyn Source>,
    /// `None` in a trace of version 0.1, and in one from another tool.
    pub(crate) censuses: Option<Box<dyn Censuses>>,
    pool_opener: Option<own_pools::PoolOpener>,
    progress: Box<dyn Fn(f64) + Send + Sync>,
}

impl Trace {
    /// Recognises the format by content. A trace that was recorded with `--sample` is refused.
    pub fn open(path: &Path) -> Result<Trace> {
        Trace::open_any(path)?.whole()
    }

    /// Opens a sample too. The caller must not take it for a whole trace.
    pub(crate) fn open_any(path: &Path) -> Result<Trace> {
        let open = || {
            let file = File::open(path).map_err(|error| match error.kind() {
                std::io::ErrorKind::NotFound => {
                    anyhow::anyhow!("no such file; record a trace with `analyze record -- COMMAND`")
                }
                _ => error.into(),
            })?;
            let kind = file.metadata()?;
            if kind.is_dir() {
                bail!("it is a directory; name a trace file");
            }
            if kind.is_file() && kind.len() == 0 {
                bail!("the file is empty; record a trace with `analyze record -- COMMAND`");
            }
            match native::recognises(&file) {
                true => native::open(file, path),
                false => foreign::open(file, path),
            }
        };
        open().with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn new(path: &Path, mut meta: Metadata, source: impl Source + 'static) -> Trace {
        let source: Arc<dyn Source> = Arc::new(source);
        meta.stacks.setting.requests.get_or_insert_with(|| setting::Requests::new(source.clone()));
        Trace {
            path: path.into(),
            meta,
            source,
            censuses: None,
            pool_opener: None,
            progress: Box::new(|_| ()),
        }
    }

    /// A complete trace of made-up events, in one contiguous pool at address 0.
    pub fn of_events(events: Vec<Event>) -> Trace {
        let pool = Pool { name: "heap".into(), kind: PoolKind::Contiguous { base: 0 }, header: 0 };
        let has = Features {
            addresses: true,
            allocated: true,
            heap_size: true,
            time: true,
            ..Features::default()
        };
        let meta = Metadata { has, pools: vec![pool], ..Metadata::default() };
        Trace::new(Path::new("events"), meta, events)
    }

    /// `show` gets the share of each reading that is done, and 1 when it ends.
    pub fn on_progress(&mut self, show: impl Fn(f64) + Send + Sync + 'static) {
        self.progress = Box::new(show);
    }

    /// Passes all events to `sink` in order, a batch at a time, until it breaks.
    pub fn read(&self, mut sink: impl FnMut(&[Event]) -> ControlFlow<()>) -> Result<()> {
        (self.progress)(1.0);
        let mut shown = f64::NAN;
        let result = self.source.read(&mut |batch, done| {
            if done != std::mem::replace(&mut shown, done) {
                (self.progress)(done.min(0.999));
            }
            sink(batch)
        });
        (self.progress)(1.0);
        result.with_context(|| format!("cannot read {}", self.path.display()))
    }

    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(&Event)) -> Result<()> {
        self.read(|batch| {
            batch.iter().for_each(&mut visit);
            ControlFlow::Continue(())
        })
    }

    /// Stops at the first error, as when the output is closed.
    #[inline]
    pub fn try_for_each(&self, mut visit: impl FnMut(&Event) -> Result<()>) -> Result<()> {
        let mut outcome = Ok(());
        self.read(|batch| {
            outcome = batch.iter().try_for_each(&mut visit);
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        outcome
    }
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}
