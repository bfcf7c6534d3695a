//! A census: what the kernel said of a process's memory at one moment.
//!
//! Every figure and range leaves out the tracer's own memory.

use std::ops::Range;

use anyhow::Result;
use tracemalloc_trace::{Event, Op};

use super::Ranges;

/// The `pool` of the [`Op::Rss`] event that marks a census's place among the events.
pub(crate) const CENSUS_MARK: u16 = 1;

/// Whether `event` stands for a census. The n-th such event stands for the n-th census.
#[inline]
pub(crate) fn marks_census(event: &Event) -> bool {
    event.op == Op::Rss && event.pool == CENSUS_MARK
}

/// The censuses of a trace, in order of time. Each is decoded only when it is asked for.
pub(crate) trait Censuses: Send + Sync {
    /// The trace's time 0, in nanoseconds of `CLOCK_MONOTONIC`.
    fn began(&self) -> u64;
    /// The time of each census, in nanoseconds since the trace began.
    fn times(&self) -> &[u64];
    fn get(&self, index: usize) -> Result<Census>;
    /// The times of those that were the last before a SIGINT or SIGTERM, in ascending order.
    fn times_before_stop(&self) -> &[u64] {
        &[]
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Census {
    /// The kernel's three kinds of resident bytes, which add up to RSS.
    pub anonymous_bytes: u64,
    pub file_bytes: u64,
    pub shared_bytes: u64,
    pub swapped_bytes: u64,
    /// RSS with each page divided by the number of processes that have it.
    pub proportional_bytes: Option<u64>,
    /// The threads that were alive.
    pub threads: u64,
    /// Whether the program or its allocator has called `madvise` with `MADV_HUGEPAGE`.
    pub asked_for_huge_pages: bool,
    /// In ascending order, without overlaps. Files and reservations with no private page are left out.
    pub areas: Vec<Area>,
    /// The pages that count as `anonymous_bytes`.
    pub resident: Ranges,
    /// Those of them that lie in huge pages.
    pub huge: Ranges,
    /// Those in huge pages that hold only zeroes, which the program has most likely never touched.
    /// Past 32 MiB of huge pages it is a sample, in which each page stands for its neighbours.
    pub blank: Ranges,
    /// In a forked child whose parent lives: the pages that they once shared, and no longer do.
    pub copied: Ranges,
    /// The chunks in glibc's per-thread caches and fastbins, headers included, if they were read.
    pub cached: Option<Ranges>,
    /// The free top of each of glibc's thread arenas, which `malloc_trim` leaves resident.
    pub arena_tops: Ranges,
}

impl Census {
    /// The addresses of all areas of these kinds.
    pub fn areas_of(&self, kinds: &[AreaKind]) -> Ranges {
        let areas = self.areas.iter().filter(|area| kinds.contains(&area.kind));
        areas.map(|area| area.range.clone()).collect()
    }
}

/// A range of addresses with one use.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Area {
    pub range: Range<u64>,
    pub kind: AreaKind,
    /// Only for [`AreaKind::Shared`]. The resident pages of other areas are in
    /// [`Census::resident`].
    pub shared_resident_bytes: u64,
    /// The file or the shared object, if there is one.
    pub name: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AreaKind {
    /// The program break, a heap of one of glibc's thread arenas, or an embedded heap.
    Heap,
    /// One thread's stack, whether or not the thread has ended.
    Stack,
    /// A program's or library's static data, zero-filled data included.
    Data,
    /// A private mapping of any other file. Its written pages are anonymous.
    File,
    /// Memory that counts as `shared_bytes`.
    Shared,
    /// Any other: the program's own mappings, mapped blocks, or another allocator's heap.
    Anonymous,
}
