//! All that `analyze frag` reports, from one pass over the events.

mod finders;
#[cfg(test)]
mod tests;
mod tracker;

use serde::Serialize;

use super::diagnosis::Diagnosis;
use crate::input::Process;
use crate::measures::external::Summary;
use crate::measures::failures::Failure;
use crate::measures::internal::Internal;
use crate::measures::latency::Latency;
use crate::measures::outside::Outside;
use crate::measures::state::{Focus, Moments};

pub use tracker::{Tracker, measure};

#[derive(Debug, Clone, Serialize)]
pub struct Frag {
    pub complete: bool,
    pub program: Program,
    pub duration_ns: Option<u64>,
    /// Allocations, frees and failed allocations.
    pub events: u64,
    pub allocations: u64,
    pub frees: u64,
    pub failed_allocations: u64,
    pub unmatched_frees: u64,
    pub missing_frees: u64,
    /// Whether recording was ever paused.
    pub paused: bool,
    pub frees_of_unrecorded: u64,
    pub allocated_bytes: u64,
    #[serde(flatten)]
    pub summary: Summary,
    pub peak_rss_bytes: Option<u64>,
    pub final_rss_bytes: Option<u64>,
    pub final_anonymous_rss_bytes: Option<u64>,
    pub internal: Internal,
    /// `None` without addresses and a heap size, like `focus`.
    pub moments: Option<Moments>,
    pub focus: Option<Focus>,
    pub outside_heap: Option<Outside>,
    /// The first few.
    pub failures: Vec<Failure>,
    pub latency: Option<Vec<Latency>>,
    pub diagnosis: Diagnosis,
}

/// What ran, and on which allocator.
#[derive(Debug, Clone, Serialize)]
pub struct Program {
    pub command: Option<Vec<String>>,
    pub pid: Option<u64>,
    /// The format that the trace was converted from.
    pub format: Option<String>,
    pub allocator: Option<String>,
    pub allocator_detail: Option<String>,
    pub glibc_version: Option<String>,
    pub heap_method: Option<String>,
    pub heap_sampled: bool,
    pub shadowed_by: Option<String>,
}

impl Program {
    fn new(process: &Process) -> Program {
        let known = |text: &String| (!text.is_empty()).then(|| text.clone());
        Program {
            command: (!process.command.is_empty()).then(|| process.command.clone()),
            pid: (process.pid != 0).then_some(process.pid),
            format: known(&process.format),
            allocator: known(&process.allocator),
            allocator_detail: known(&process.allocator_detail),
            glibc_version: known(&process.glibc_version),
            heap_method: known(&process.heap_method),
            heap_sampled: process.heap_sampled,
            shadowed_by: known(&process.shadowed_by),
        }
    }
}
