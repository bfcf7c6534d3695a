//! All that `analyze frag` reports, mostly from one pass over the events.

mod finders;
mod resident;
mod sample;
#[cfg(test)]
mod tests;
mod tracker;

use anyhow::Result;
use serde::Serialize;

use super::diagnosis::Diagnosis;
use super::findings::Finding;
use crate::input::{Process, Ranges, Trace};
use crate::measures::account::Memory;
use crate::measures::external::Summary;
use crate::measures::failures::Failure;
use crate::measures::internal::Internal;
use crate::measures::latency::Latency;
use crate::measures::moments::Moment;
use crate::measures::outside::Outside;
use crate::measures::sites::{Key, Site};
use crate::measures::state::{Focus, Moments};
use crate::measures::waste::Waste;
use crate::symbols::Symbols;
use crate::words::duration;

pub(crate) use sample::Estimates;
pub(crate) use tracker::judge;
pub use tracker::{Tracker, measure};

/// A trace's figures, and its account and findings at one moment.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Judged {
    #[serde(flatten)]
    pub frag: Frag,
    /// `None` without a census, like `users`.
    pub memory: Option<Memory>,
    /// False if the heap changed between the nearest census and the judged moment.
    pub memory_is_current: bool,
    /// The most important first.
    pub findings: Vec<Finding>,
    /// The sites by their resident blocks and mappings, largest first.
    pub users: Option<Vec<Site>>,
    /// Only for a sample. Most of `frag`, and `users`, must then not be shown.
    #[serde(skip)]
    pub estimates: Option<Estimates>,
    /// How many events lead up to the judged moment.
    #[serde(skip)]
    pub position: u64,
    #[serde(skip)]
    pub time_ns: u64,
    /// The waste of the whole heap at the judged moment, resident or not.
    #[serde(skip)]
    pub waste: Option<Waste>,
    /// Free memory that is no finding only because the program works in bursts.
    #[serde(skip)]
    pub reused_bytes: Option<u64>,
    /// The pages behind `memory.anonymous_bytes`.
    #[serde(skip)]
    pub resident: Ranges,
}

/// The account at `at` or else at the steady state, and its pages, if it was measured then.
pub(crate) fn account_at(
    trace: &Trace,
    at: Option<&Moment>,
    symbols: &Symbols,
) -> Result<Option<(Memory, Ranges)>> {
    if trace.censuses.is_none() {
        return Ok(None);
    }
    let at = at.filter(|_| Key::Pinned.is_known(&trace.meta));
    let Judged { memory, memory_is_current, resident, .. } = judge(trace, at, symbols)?;
    Ok(memory.filter(|_| memory_is_current).map(|memory| (memory, resident)))
}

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

impl Judged {
    /// Completes "RSS was 5 MiB". It says how old the figure is where that matters.
    pub fn when_measured(&self, &Memory { time_ns: time, .. }: &Memory) -> String {
        const NOTABLE_AGE_NANOS: u64 = 1_000_000_000;
        let Frag { focus, moments, duration_ns, .. } = &self.frag;
        let age = duration_ns.unwrap_or(0).saturating_sub(time);
        let is_chosen = moments.as_ref().is_some_and(|moments| moments.chosen.is_some());
        match () {
            () if self.frag.is_snapshot() => String::new(),
            () if !self.memory_is_current => format!(
                " at {}, when it was measured; the heap was different at {}",
                duration(time),
                duration(self.time_ns)
            ),
            () if is_chosen => format!(" at {}", duration(time)),
            () if focus.as_ref().is_some_and(|focus| focus.moment != Moment::End) => {
                format!(" at {}, before the program shut down", duration(time))
            }
            () if age > NOTABLE_AGE_NANOS => format!(", {} before the end", duration(age)),
            () => " at the end".into(),
        }
    }
}

impl Frag {
    /// Whether it is of one moment of a process that had no tracer.
    pub(crate) fn is_snapshot(&self) -> bool {
        self.program.format.as_deref() == Some("snapshot")
    }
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
