//! What a replay finds, as plain data.

use serde::Serialize;

use super::Options;
use super::embedded::Ranking;
use super::script::{Ageing, Compiled, LockReason};
use super::verdict::Verdict;
use crate::input::Metadata;
use crate::measures::external::{Fragmentation, Summary};

#[derive(Debug, Clone, Serialize)]
pub struct Report {
    pub complete: bool,
    /// The allocations and frees that each allocator was given.
    pub operations: u64,
    pub threads: u64,
    /// These two are lower bounds for any allocator's heap.
    pub peak_live_bytes: u64,
    pub final_live_bytes: u64,
    pub policy_only: bool,
    pub ageing: Option<Ageing>,
    pub recorded: Recorded,
    /// One for each allocator that was asked for, in that order.
    pub results: Vec<Row>,
    /// The replay on the recorded allocator, where it was needed and is not among `results`.
    pub baseline: Option<Row>,
    pub ranking: Option<Ranking>,
    pub verdict: Option<Verdict>,
    pub warnings: Vec<String>,
}

impl Report {
    /// With no row yet.
    pub(super) fn of_recording(compiled: &Compiled, meta: &Metadata, options: &Options) -> Report {
        let (totals, process) = (compiled.script.totals, &meta.process);
        let is_embedded = process.allocator == "embedded";
        let allocator = if is_embedded { &process.allocator_detail } else { &process.allocator };
        Report {
            complete: meta.complete(),
            operations: totals.operations,
            threads: compiled.threads,
            peak_live_bytes: totals.peak_live,
            final_live_bytes: totals.live,
            policy_only: options.policy_only,
            ageing: options.ageing,
            recorded: Recorded {
                allocator: Some(allocator.clone()).filter(|name| !name.is_empty()),
                summary: compiled.summary,
                peak_rss_bytes: compiled.totals.peak_rss,
                final_rss_bytes: compiled.totals.rss.map(|rss| rss.anonymous),
            },
            results: Vec::new(),
            baseline: None,
            ranking: None,
            verdict: None,
            warnings: Vec::new(),
        }
    }
}

/// The run itself.
#[derive(Debug, Clone, Serialize)]
pub struct Recorded {
    pub allocator: Option<String>,
    #[serde(flatten)]
    pub summary: Summary,
    pub peak_rss_bytes: Option<u64>,
    pub final_rss_bytes: Option<u64>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    #[default]
    Completed,
    OutOfMemory,
    Crashed,
    Hung,
    /// Not installed, or not a malloc library.
    Unavailable,
}

/// One allocator's replay.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Row {
    pub allocator: String,
    pub embedded: bool,
    pub status: Status,
    /// What went wrong, unless the status is [`Status::Completed`].
    pub problem: Option<String>,
    /// For an allocator that does not tell its size, the heap is what it keeps resident.
    pub peak_heap_bytes: Option<u64>,
    pub final_heap_bytes: Option<u64>,
    /// All resident memory at its highest, as `VmHWM`.
    pub peak_rss_bytes: Option<u64>,
    /// Anonymous resident memory at the end, as `RssAnon`.
    pub final_rss_bytes: Option<u64>,
    pub fragmentation: Fragmentation,
    /// Processor time inside the allocator's calls.
    pub allocator_nanos: Option<u64>,
    /// That time plus the page faults on the new blocks. Real allocators only.
    pub with_faults_nanos: Option<u64>,
    /// How often the worker passed from one thread to another.
    pub thread_switches: Option<u64>,
    /// The variables that give a real program this allocator, as shell words.
    pub setting: Option<String>,
    /// An embedded heap goes on without the blocks that it cannot place.
    pub failed_allocations: Option<u64>,
    pub smallest_heap: Option<SmallestHeap>,
    pub largest_allocatable: Option<LargestAllocatable>,
    pub compaction: Option<Compaction>,
    /// The state after each round of ageing.
    pub rounds: Vec<Point>,
    pub curve: Vec<Point>,
}

impl Row {
    pub(super) fn failed(status: Status, problem: String) -> Row {
        Row { status, problem: Some(problem), ..Row::default() }
    }

    pub(super) fn of_summary(summary: Summary) -> Row {
        let Summary { peak_heap_bytes, final_heap_bytes, fragmentation, .. } = summary;
        Row { peak_heap_bytes, final_heap_bytes, fragmentation, ..Row::default() }
    }
}

/// The state after one operation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Point {
    pub operations: u64,
    pub allocated_total: u64,
    pub live_bytes: u64,
    pub heap_bytes: u64,
    /// Anonymous resident memory.
    pub rss_bytes: Option<u64>,
    /// In a bounded heap. On a curve, the lowest since the previous point.
    pub largest_allocatable_bytes: Option<u64>,
    /// These two are known for an embedded heap after a round. Failures count from the start.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub holes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub failed_allocations: Option<u64>,
    /// The mean since the previous point.
    pub nanos_per_operation: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct SmallestHeap {
    /// A limit under which every allocation succeeds.
    pub bytes: u64,
    /// A limit that is this much lower fails.
    pub resolution_bytes: u64,
    /// A smaller heap was given up, not because it failed but because it did little but compact.
    pub limited_by_effort: bool,
}

/// The largest request that would succeed, over all operations.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct LargestAllocatable {
    pub heap_bytes: u64,
    pub lowest_bytes: u64,
    pub mean_bytes: u64,
    pub final_bytes: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Compaction {
    /// The size of the heap's buffer.
    pub heap_bytes: u64,
    pub locks: LockReason,
    pub compactions: u64,
    pub bytes_moved: u64,
    pub longest_pause_nanos: u64,
    /// Of all blocks, those that were locked during at least one allocation.
    pub locked_share: f64,
    /// Of the live blocks, those that are locked, as a mean over the allocations.
    pub mean_locked_share: f64,
}
