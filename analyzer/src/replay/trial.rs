//! What a session is asked to try, and what comes of it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use super::allocator::Allocator;
use super::report::Row;

/// The moment at which allocators are compared.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Goal {
    /// How many events precede it. Any number past the last event is the end.
    pub position: u64,
    /// The anonymous resident bytes that were not the allocator's then. `None` has them estimated.
    pub outside_bytes: Option<u64>,
}

impl Goal {
    pub const END: Goal = Goal { position: u64::MAX, outside_bytes: None };
}

#[derive(Debug, Clone)]
pub(crate) struct Candidate {
    pub allocator: Allocator,
    /// The stacks whose blocks go to a pool of their own. Only a real allocator can have any.
    pub apart: BTreeSet<u32>,
}

impl From<Allocator> for Candidate {
    fn from(allocator: Allocator) -> Candidate {
        Candidate { allocator, apart: BTreeSet::new() }
    }
}

/// One candidate's replay.
#[derive(Debug, Clone, Default)]
pub(crate) struct Trial {
    pub row: Row,
    /// The whole program's anonymous RSS at the goal, if a real allocator completed.
    pub judged_rss_bytes: Option<u64>,
    /// A warning about this replay, such as what the allocator printed.
    pub complaint: Option<String>,
}

impl From<Row> for Trial {
    fn from(row: Row) -> Trial {
        Trial { row, ..Trial::default() }
    }
}

type OnTrial<'a> = dyn Fn(usize, &Trial) + Sync + 'a;

/// Follows a batch of replays while it runs.
#[derive(Clone, Copy, Default)]
pub(crate) struct Watcher<'a> {
    /// Gets each candidate's index and trial as soon as it is done, on any thread.
    pub finished: Option<&'a OnTrial<'a>>,
    /// Setting it ends the workers and starts no more. A signal handler may do so.
    pub stop: Option<&'a AtomicBool>,
}

impl Watcher<'_> {
    pub fn is_stopped(&self) -> bool {
        self.stop.is_some_and(|stop| stop.load(Ordering::Relaxed))
    }
}
