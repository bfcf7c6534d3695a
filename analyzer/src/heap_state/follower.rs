//! Applies a trace in stretches of ordinary calls, for a measure that only needs each stretch's
//! sums.

use std::ops::ControlFlow;

use tracemalloc_trace::{Event, Op};

use super::blocks::Table;
use super::stretch::{Allocation, Calls, End, Stretch};
use super::{Block, BlockId, HeapState};
use crate::input::Trace;

/// The most events in a stretch. They and their blocks stay in the cache meanwhile.
const CHUNK: usize = 512;
const LOOK_AHEAD: usize = 16;
/// While totals are below this, no stretch can make one overflow.
const SAFE_TOTAL: u64 = 1 << 62;

/// A measure that [`HeapState::follow_in_stretches`] drives.
pub trait Follower {
    /// Gets each event that is not skipped, before the heap applies it.
    fn before(&mut self, event: &Event, heap: &mut HeapState);
    fn after(&mut self, event: &Event, heap: &mut HeapState);
    /// Whether [`Follower::skip`] would have the same effect as the stretch's events one by one.
    fn can_skip(&self, stretch: &Stretch) -> bool;
    fn skip(&mut self, stretch: &mut Stretch);
}

struct Buffers {
    /// By event of the chunk.
    buckets: [u32; CHUNK + 2 * LOOK_AHEAD],
    allocations: [Allocation; CHUNK],
    ends: [End; CHUNK],
    ended: [BlockId; CHUNK],
}

/// The state before a stretch. It also has the pool whose size changes with each block, as such a
/// block ends a stretch.
#[derive(Clone, Copy)]
struct Start {
    position: u64,
    live: u64,
    mapped_pool: u32,
}

impl HeapState {
    /// Applies the trace's events, and shows them to `follower`. While it looks, only the totals
    /// and the holds are sure to be those of the event.
    pub fn follow_in_stretches(
        &mut self,
        trace: &Trace,
        follower: &mut impl Follower,
    ) -> anyhow::Result<()> {
        let mut buffers = Buffers {
            buckets: [0; CHUNK + 2 * LOOK_AHEAD],
            allocations: [Allocation::default(); CHUNK],
            ends: [End::default(); CHUNK],
            ended: [BlockId(0); CHUNK],
        };
        let mut mapped = (0..).zip(&self.pool_is_mapped).filter(|pool| *pool.1);
        let mapped_pool = mapped.next().map_or(u32::MAX, |pool| pool.0);
        let has_stretches = mapped.next().is_none() && !self.is_sample();
        let mut after_a_call = false;
        trace.read(|batch| {
            for chunk in batch.chunks(CHUNK) {
                self.find_buckets(chunk, &mut buffers);
                let mut next = 0;
                while next < chunk.len() {
                    if has_stretches && after_a_call && self.totals.allow_stretches(SAFE_TOTAL) {
                        let (position, live) = (self.totals.position, self.totals.live_requested);
                        let start = Start { position, live, mapped_pool };
                        let calls =
                            take_stretch(self.blocks.table(), chunk, next, start, &mut buffers);
                        next += calls.events.len();
                        self.show_stretch(calls, follower);
                    }
                    let Some(event) = chunk.get(next) else { break };
                    follower.before(event, self);
                    self.apply(event);
                    follower.after(event, self);
                    (next, after_a_call) = (next + 1, event.op.is_call());
                }
            }
            ControlFlow::Continue(())
        })
    }

    fn find_buckets(&mut self, chunk: &[Event], buffers: &mut Buffers) {
        self.blocks.reserve(chunk.len());
        let (table, mut address_bits) = (self.blocks.table(), 0);
        for (bucket, event) in buffers.buckets.iter_mut().zip(chunk) {
            *bucket = table.bucket(event.address) as u32;
            address_bits |= if event.op.is_allocation() { event.address } else { 0 };
        }
        self.address_bits |= address_bits;
        let (first, next) = buffers.buckets[..2 * LOOK_AHEAD].split_at(LOOK_AHEAD);
        for (&later, &sooner) in next.iter().zip(first) {
            table.prefetch(later as usize, sooner as usize);
        }
    }

    fn show_stretch(&mut self, calls: Calls, follower: &mut impl Follower) {
        if calls.events.is_empty() {
            return;
        }
        let mut stretch = Stretch::new(self, calls);
        if stretch.keeps_size && follower.can_skip(&stretch) {
            follower.skip(&mut stretch);
            return stretch.jump_to_end();
        }
        for event in calls.events {
            follower.before(event, stretch.heap);
            follower.after(event, stretch.step());
        }
    }
}

/// Takes the table from the chunk's event `first` to the next that is not ordinary.
#[inline(never)]
fn take_stretch<'a>(
    mut table: Table,
    chunk: &'a [Event],
    first: usize,
    Start { position, mut live, mapped_pool }: Start,
    buffers: &'a mut Buffers,
) -> Calls<'a> {
    let is_mapped = |pool: u16| u32::from(pool) == mapped_pool;
    let is_ordinary = |block: &Block| !is_mapped(block.pool);
    let (mut index, mut allocations, mut ends) = (0, 0, 0);
    let buckets = buffers.buckets[first..].windows(2 * LOOK_AHEAD + 1);
    for (event, buckets) in chunk[first..].iter().zip(buckets) {
        table.prefetch(buckets[2 * LOOK_AHEAD] as usize, buckets[LOOK_AHEAD] as usize);
        let Event { op, address, old_address, size, slack, pool, .. } = *event;
        let bucket = buckets[0] as usize;
        if op == Op::Free {
            let Some((id, block)) = table.unlink_if(bucket, address, is_ordinary) else { break };
            live -= block.requested;
            buffers.ends[ends % CHUNK] = End { live, slack: block.slack, index };
            buffers.ended[ends % CHUNK] = id;
            (ends, index) = (ends + 1, index + 1);
            continue;
        }
        if !op.is_allocation() || address == 0 || size > u32::MAX.into() || is_mapped(pool) {
            break;
        }
        let resized = if op == Op::Realloc { old_address } else { 0 };
        if address != resized && table.has(bucket, address) {
            break;
        }
        if resized != 0 {
            let bucket = table.bucket(resized);
            let Some((id, block)) = table.unlink_if(bucket, resized, is_ordinary) else { break };
            live -= block.requested;
            buffers.ends[ends % CHUNK] = End { live: live + size, slack: block.slack, index };
            buffers.ended[ends % CHUNK] = id;
            ends += 1;
        }
        table.insert(bucket, Block::new(event, position + u64::from(index) + 1));
        live += size;
        buffers.allocations[allocations % CHUNK] =
            Allocation { live, size: size as u32, slack, index, ends: ends as u32 };
        allocations += 1;
        index += 1;
    }
    Calls {
        events: &chunk[first..][..index as usize],
        allocations: &buffers.allocations[..allocations],
        ends: &buffers.ends[..ends],
        ended: &buffers.ended[..ends],
    }
}
