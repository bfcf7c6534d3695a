//! The state of the heap after each event, and snapshots of it.

mod block;
mod blocks;
mod by_stack;
mod follower;
mod holds;
mod mappings;
mod past;
mod scale;
mod snapshot;
mod stretch;
mod totals;

use std::ops::ControlFlow;

use tracemalloc_trace::{Event, Op};

use crate::input::{Metadata, OwnPool, PoolKind, Trace};
use blocks::Blocks;
use holds::Holds;
use scale::Scale;

pub use block::{Block, BlockId};
pub use follower::Follower;
pub use holds::Hold;
pub(crate) use mappings::{MappingKind, Mappings};
pub use snapshot::Snapshot;
pub use stretch::{Allocation, Extremes, Stretch};
pub use totals::{Rss, Totals};

/// The smallest page of any machine. A trace says how large its own are.
pub const PAGE: u64 = 4096;

/// What one event did to the live blocks. A realloc both ends one and begins one.
///
/// The ids may be equal, so handle `ended` first.
#[derive(Debug, Clone, Copy, Default)]
pub struct Step {
    pub ended: Option<(BlockId, Block)>,
    /// A block whose free the trace lacks, found because this event was given its address.
    pub displaced: Option<(BlockId, Block)>,
    pub begun: Option<BlockId>,
}

pub struct HeapState {
    totals: Totals,
    blocks: Blocks,
    /// Every bit that any block's address has had.
    address_bits: u64,
    /// The size of each pool that reports its changes, and how many changes there have been.
    pool_sizes: Vec<i64>,
    pool_changes: u64,
    /// By pool: whether it is as large as its live blocks.
    pool_is_mapped: Vec<bool>,
    mappings: Mappings,
    /// Whether a live block keeps all of its mapping in RAM, and not only its pages.
    pins_regions: bool,
    holds: Holds,
    sorted: Option<snapshot::Sorted>,
    was_paused: bool,
    /// For a sample, whose sums of live bytes are estimates. Its blocks are as they were recorded.
    scale: Option<Scale>,
}

impl HeapState {
    pub fn new(meta: &Metadata) -> HeapState {
        HeapState {
            totals: Totals::at_start(meta),
            blocks: Blocks::default(),
            address_bits: 0,
            pool_sizes: Vec::new(),
            pool_changes: 0,
            pool_is_mapped: meta.pools.iter().map(|pool| pool.kind == PoolKind::Mapped).collect(),
            mappings: Mappings::new(meta.shown_pool().is_some()),
            pins_regions: meta.shown_pool().is_some_and(OwnPool::keeps_whole_regions),
            holds: Holds::default(),
            sorted: None,
            was_paused: false,
            scale: Scale::of(meta),
        }
    }

    #[inline]
    pub fn totals(&self) -> &Totals {
        &self.totals
    }

    #[inline]
    pub fn block(&self, id: BlockId) -> &Block {
        self.blocks.get(id)
    }

    /// The live block that starts at `address`.
    #[inline]
    pub fn find(&self, address: u64) -> Option<BlockId> {
        self.blocks.find(address)
    }

    /// At least as many as any snapshot has.
    pub fn known_blocks(&self) -> usize {
        self.blocks.id_limit()
    }

    /// In no particular order.
    pub fn live_blocks(&self) -> impl Iterator<Item = (BlockId, &Block)> {
        self.blocks.live()
    }

    /// Calls `visit`, which is to apply the event, with each of the trace's events. This is faster
    /// than [`Trace::for_each`], because the blocks of later events are fetched meanwhile.
    #[inline]
    pub fn follow(
        &mut self,
        trace: &Trace,
        mut visit: impl FnMut(&mut HeapState, &Event),
    ) -> anyhow::Result<()> {
        const LOOK_AHEAD: usize = 8;
        trace.read(|batch| {
            for (index, event) in batch.iter().enumerate() {
                if let Some(later) = batch.get(index + 2 * LOOK_AHEAD) {
                    let (table, sooner) = (self.blocks.table(), &batch[index + LOOK_AHEAD]);
                    table.prefetch(table.bucket(later.address), table.bucket(sooner.address));
                }
                visit(self, event);
            }
            ControlFlow::Continue(())
        })
    }

    #[inline(always)]
    pub fn apply(&mut self, event: &Event) -> Step {
        self.totals.position += 1;
        self.totals.time = event.time;
        let mut step = Step::default();
        if !event.op.is_call() && event.op != Op::Inherited {
            self.observe(event);
            return step;
        }
        self.totals.count(event);
        if let Some(address) = event.released() {
            match (self.blocks.unlink(address), self.was_paused) {
                (Some(id), _) => step.ended = Some(self.end(id)),
                (None, _) if self.is_sample() => {}
                (None, true) => self.totals.frees_of_unrecorded += 1,
                (None, false) => self.totals.unmatched_frees += 1,
            }
        }
        if event.acquired().is_some() {
            let block = Block::new(event, self.totals.position);
            let (id, displaced) = self.blocks.insert(block);
            self.totals.add(&block, self.is_mapped(&block));
            self.address_bits |= block.address;
            step.begun = Some(id);
            if let Some(id) = displaced {
                step.displaced = Some(self.end(id));
                self.totals.missing_frees += 1;
            }
        }
        if self.is_sample() {
            self.scale_up(&step);
        }
        step
    }

    #[inline]
    fn is_mapped(&self, block: &Block) -> bool {
        self.pool_is_mapped.get(usize::from(block.pool)) == Some(&true)
    }

    #[inline(always)]
    fn end(&mut self, id: BlockId) -> (BlockId, Block) {
        let block = *self.blocks.get(id);
        self.totals.remove(&block, self.is_mapped(&block));
        self.keep_for_holds(id);
        (id, block)
    }

    #[inline(never)]
    fn observe(&mut self, event: &Event) {
        match event.op {
            Op::HeapChange => {
                let pool = usize::from(event.pool);
                self.pool_sizes.resize(self.pool_sizes.len().max(pool + 1), 0);
                self.pool_sizes[pool] = self.pool_sizes[pool].saturating_add(event.size as i64);
                self.totals.reported_heap =
                    self.totals.reported_heap.saturating_add(event.size as i64);
                self.pool_changes += 1;
                self.scale_up(&Step::default());
            }
            Op::Rss | Op::RssPeak => self.totals.note_rss(event),
            Op::Mmap | Op::Munmap | Op::RemapFrom | Op::RemapTo => {
                self.mappings.apply(event);
                self.totals.own_mappings = self.mappings.accessible_bytes();
            }
            Op::Pause => self.was_paused = true,
            _ => {}
        }
    }

    pub(crate) fn mappings(&self) -> &Mappings {
        &self.mappings
    }

    /// Sums the live bytes of each stack below `id_limit`. Call it before any event with such a stack.
    pub(crate) fn sum_by_stack(&mut self, id_limit: u32) {
        self.blocks.by_stack.expect(id_limit);
    }

    /// The stacks with more than `bytes` live, and their sums. Within a stretch, the sums are
    /// already those of its end.
    pub(crate) fn stacks_above(&self, bytes: u64) -> Vec<(u32, u64)> {
        self.blocks.by_stack.above(bytes)
    }

    /// Whether recording has been paused, so that some live blocks may be unknown.
    pub fn was_paused(&self) -> bool {
        self.was_paused
    }
}

/// Whether the heap size and the live bytes belong together after `event`.
///
/// A change of size comes before the call that caused it, so peaks must not be taken in between.
#[inline]
pub fn is_settled(event: &Event) -> bool {
    event.op.is_call() || matches!(event.op, Op::Trim | Op::ThreadStart | Op::Marker | Op::Rss)
}
