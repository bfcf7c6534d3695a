//! The running sums of a heap.

use tracemalloc_trace::{Event, Op};

use super::Block;
use crate::input::marks_census;

/// Resident memory without the tracer's own.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Rss {
    pub total: u64,
    /// Heap, stacks and the program's own mappings: all but file-backed and shared pages.
    pub anonymous: u64,
    /// The tracer's share, which the other fields leave out.
    pub tracer: u64,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    /// How many events of any kind have been applied.
    pub position: u64,
    pub time: u64,
    /// Allocations, frees and failed allocations.
    pub calls: u64,
    /// Those that succeeded. A realloc counts as one.
    pub allocations: u64,
    /// Calls of free, and reallocs to size zero.
    pub frees: u64,
    pub failed_allocations: u64,
    /// Frees and reallocs of a block that was not live.
    pub unmatched_frees: u64,
    /// The same once recording has been paused, when they are to be expected.
    pub frees_of_unrecorded: u64,
    /// Blocks whose address was given out again before their free was seen.
    pub missing_frees: u64,
    /// All bytes requested so far: the clock of the fragmentation measures.
    pub allocated_total: u64,
    pub live_blocks: u64,
    pub live_requested: u64,
    pub live_allocated: u64,
    /// The bytes that the program has itself mapped anonymously, and not as `PROT_NONE`.
    pub own_mappings: u64,
    /// The latest sample.
    pub rss: Option<Rss>,
    /// The highest total so far, between samples too.
    pub peak_rss: Option<u64>,
    /// How many censuses have been taken.
    pub(crate) censuses: u32,
    pub(super) reported_heap: i64,
    mapped_blocks: u64,
    inherited_total: u64,
    kernel_peak_rss: u64,
}

impl Totals {
    /// The heap size. Meaningless unless the trace has [`crate::input::Features::heap_size`].
    ///
    /// Never less than the live blocks take, which a sampled size could be.
    #[inline]
    pub fn heap(&self) -> u64 {
        self.heap_as_reported().max(self.live_allocated)
    }

    #[inline]
    pub(super) fn heap_as_reported(&self) -> u64 {
        (self.reported_heap.max(0) as u64).saturating_add(self.mapped_blocks)
    }

    /// Whether the process was older than its trace: a forked child, or one that was attached to.
    pub(crate) fn has_inherited_blocks(&self) -> bool {
        self.inherited_total > 0
    }

    /// Whether the sums of bytes are below `limit`, and have never been cut off at an overflow.
    pub(super) fn allow_stretches(&self, limit: u64) -> bool {
        self.allocated_total.saturating_add(self.inherited_total).max(self.live_allocated) < limit
            && self.heap() < limit
    }

    #[inline(always)]
    pub(super) fn count(&mut self, event: &Event) {
        if event.op == Op::Inherited {
            self.inherited_total = self.inherited_total.saturating_add(event.allocated());
            return;
        }
        self.calls += 1;
        if event.acquired().is_some() {
            self.allocations += 1;
            self.allocated_total = self.allocated_total.saturating_add(event.size);
        } else if event.failed() {
            self.failed_allocations += 1;
        } else {
            self.frees += 1;
        }
    }

    #[inline(always)]
    pub(super) fn add(&mut self, block: &Block, mapped: bool) {
        self.live_blocks += 1;
        self.live_requested = self.live_requested.saturating_add(block.requested);
        self.live_allocated = self.live_allocated.saturating_add(block.allocated());
        if mapped {
            self.mapped_blocks = self.mapped_blocks.saturating_add(block.allocated());
        }
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, block: &Block, mapped: bool) {
        self.live_blocks -= 1;
        self.live_requested = self.live_requested.saturating_sub(block.requested);
        self.live_allocated = self.live_allocated.saturating_sub(block.allocated());
        if mapped {
            self.mapped_blocks = self.mapped_blocks.saturating_sub(block.allocated());
        }
    }

    pub(super) fn note_rss(&mut self, event: &Event) {
        let tracer_anonymous = u64::from(event.slack) * 1024;
        let tracer = tracer_anonymous + u64::from(event.stack) * 1024;
        let total = event.address.saturating_sub(tracer);
        self.censuses += u32::from(marks_census(event));
        if event.op == Op::Rss {
            let anonymous = event.size.saturating_sub(tracer_anonymous);
            self.rss = Some(Rss { total, anonymous, tracer });
        } else if event.address > self.kernel_peak_rss {
            self.kernel_peak_rss = event.address;
        } else {
            return;
        }
        self.peak_rss = self.peak_rss.max(Some(total));
    }
}
