//! What a trace remembers of the events that `--keep` has folded away.
//!
//! These types are part of the file format, as JSON.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::Metadata;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Past {
    /// The events up to this time are folded.
    pub until_ns: u64,
    pub calls: u64,
    pub allocations: u64,
    pub frees: u64,
    pub failed_allocations: u64,
    pub unmatched_frees: u64,
    pub frees_of_unrecorded: u64,
    pub missing_frees: u64,
    pub allocated_bytes: u64,
    pub peak_rss_bytes: Option<u64>,
    /// The mean over `allocated_bytes` of the heap size over the live bytes, less 1.
    pub mean_fragmentation: f64,
    /// How many times each marker was set.
    pub markers: BTreeMap<String, u64>,
    /// In order, and with every peak.
    pub levels: Vec<PastLevel>,
    pub trend: PastTrend,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct PastLevel {
    pub time_ns: u64,
    pub calls: u64,
    pub allocated_total: u64,
    pub live_requested: u64,
    pub live_allocated: Option<u64>,
    pub heap: Option<u64>,
    pub rss: Option<u64>,
}

/// The bytes of each large stack, at even steps of the time in which the program worked.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct PastTrend {
    pub step_ns: u64,
    pub work_ns: u64,
    pub last_call_ns: u64,
    pub checkpoints: Vec<PastCheckpoint>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct PastCheckpoint {
    pub time_ns: u64,
    pub work_ns: u64,
    pub stacks: Vec<(u32, u64)>,
}

impl Past {
    pub(super) fn renumber_stacks(&mut self, mut renumber: impl FnMut(u32) -> u32) {
        let stacks = self.trend.checkpoints.iter_mut().flat_map(|it| &mut it.stacks);
        stacks.for_each(|(stack, _)| *stack = renumber(*stack));
    }

    /// Moves the end to `until_ns`. Times shift a little between readings of a growing trace, as
    /// the length of a tick becomes better known.
    pub(super) fn end_at(&mut self, until_ns: u64) {
        let levels = self.levels.iter_mut().map(|level| &mut level.time_ns);
        let checkpoints = self.trend.checkpoints.iter_mut().map(|it| &mut it.time_ns);
        let times = levels.chain(checkpoints).chain([&mut self.trend.last_call_ns]);
        times.for_each(|time| *time = until_ns.min(*time));
        self.until_ns = until_ns;
    }

    /// Whether no later sum can overflow.
    pub(super) fn is_plausible(&self) -> bool {
        let calls = [self.calls, self.allocations, self.frees, self.failed_allocations];
        let others = [self.unmatched_frees, self.frees_of_unrecorded, self.missing_frees];
        let times = [self.trend.step_ns, self.trend.work_ns];
        calls.iter().chain(&others).chain(&times).all(|&number| number < 1 << 56)
    }
}

impl Metadata {
    /// `None` unless the trace's start is folded.
    pub(crate) fn past(&self) -> Option<&Past> {
        self.stacks.past.as_deref()
    }

    pub(crate) fn require_every_call(&self) -> Result<()> {
        ensure!(
            self.past().is_none(),
            "a replay needs every call since the program's start, and --keep has folded the early ones; record a run without --keep"
        );
        Ok(())
    }
}
