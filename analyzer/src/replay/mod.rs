//! Repeats a trace's calls on other allocators.
//!
//! A `Session` gives the figures and curves of any list of allocators. [`on_heap`] gives
//! the trace that the program would have left on an embedded heap, for every other measure.

mod allocator;
mod clock;
mod embedded;
pub(crate) mod lineup;
mod machine;
mod pipeline;
mod report;
mod script;
mod session;
mod system;
mod trial;
mod turns;
mod verdict;
mod warnings;

use std::path::PathBuf;
use std::time::Duration;

pub use allocator::{ALL_EMBEDDED, Allocator};
pub use embedded::{Ranking, Standing, on_heap};
pub(crate) use pipeline::{in_one_pass, warn};
pub use report::{
    Compaction, LargestAllocatable, Point, Recorded, Report, Row, SmallestHeap, Status,
};
pub use script::{Ageing, LockReason};
pub(crate) use session::Session;
pub(crate) use system::Period;
pub(crate) use trial::{Candidate, Goal, Trial, Watcher};
pub use verdict::{Figures, Switch, Verdict, is_significant};

pub use crate::released::replay::*;

#[derive(Debug, Clone)]
pub struct Options {
    /// Removes the cost of headers and alignment from embedded heaps.
    pub policy_only: bool,
    /// The limit of every embedded heap.
    pub heap_size: Option<u64>,
    pub smallest_heap: bool,
    pub rank: bool,
    pub ageing: Option<Ageing>,
    /// By default, the trace's own locks if it has any, else fine ones if it has accesses.
    pub locks: Option<LockReason>,
    /// About how many points a curve has at most. That of a real allocator has at most 1,000.
    pub points: u64,
    /// Whether to replay on the recorded allocator too where others are to be judged against it.
    pub verdict: bool,
    /// A worker that spends longer in one call has hung.
    pub timeout: Duration,
    /// For one worker. By default, nine tenths of the memory that is available.
    pub memory_limit: Option<u64>,
    /// Where to look for jemalloc, tcmalloc and mimalloc instead of the usual places.
    pub library_directories: Vec<PathBuf>,
    /// For naming a site in the verdict.
    pub symbols: crate::symbols::Options,
    /// Told each of the report's warnings as soon as it is known.
    pub warn: Option<fn(&str)>,
    /// Told how many replays are done, and of how many.
    pub progress: Option<fn(usize, usize)>,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            policy_only: false,
            heap_size: None,
            smallest_heap: false,
            rank: false,
            ageing: None,
            locks: None,
            points: 200,
            verdict: true,
            timeout: Duration::from_secs(20),
            memory_limit: None,
            library_directories: Vec::new(),
            symbols: Default::default(),
            warn: None,
            progress: None,
        }
    }
}
