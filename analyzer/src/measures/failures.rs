//! Requests that failed: was the heap full, or fragmented?

use serde::Serialize;
use tracemalloc_heaps::Spec;

use super::state::site_of_block;
use crate::heap_state::Totals;
use crate::input::Metadata;
use crate::measures::sites::Site;
use crate::symbols::Symbols;
use crate::{Event, Op};

/// Later failures mostly follow from the first.
const MAX_KEPT: usize = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// All the free bytes together, with any room to grow, would not have held the block.
    Full,
    /// There were enough free bytes, but no single hole was large enough.
    Fragmented,
    /// The system's allocator refused, and gives no reason.
    Refused,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Failure {
    pub time_ns: Option<u64>,
    /// Counts calls from 1.
    pub call: u64,
    pub op: &'static str,
    pub requested_bytes: u64,
    pub free_bytes: Option<u64>,
    pub largest_hole_bytes: Option<u64>,
    /// What an embedded heap had not yet taken of its limit.
    pub room_to_grow_bytes: Option<u64>,
    pub cause: Cause,
    pub site: Option<Site>,
}

pub(crate) struct Tracker {
    has_time: bool,
    has_heap_size: bool,
    header: u64,
    limit: Option<u64>,
    /// The [`Op::HeapFull`] events whose calls are still to come, one for each thread.
    announced: Vec<Event>,
    /// The first failures, each with its stack.
    kept: Vec<(Failure, u32)>,
}

impl Tracker {
    pub fn new(meta: &Metadata) -> Tracker {
        let spec = Spec::parse(&meta.process.allocator_detail).ok();
        Tracker {
            has_time: meta.has.time,
            has_heap_size: meta.has.heap_size,
            header: meta.pool(0).header,
            limit: spec.and_then(|spec| spec.limit()).map(|limit| limit as u64),
            announced: Vec::new(),
            kept: Vec::new(),
        }
    }

    #[inline]
    pub fn after(&mut self, event: &Event, totals: &Totals) {
        if (event.op == Op::HeapFull || event.address == 0) && self.kept.len() < MAX_KEPT {
            self.note(event, totals);
        }
    }

    #[cold]
    fn note(&mut self, event: &Event, totals: &Totals) {
        const MAX_THREADS_FAILING_AT_ONCE: usize = 64;
        if event.op == Op::HeapFull && self.announced.len() < MAX_THREADS_FAILING_AT_ONCE {
            self.announced.push(*event);
        }
        if !event.failed() {
            return;
        }
        let ours = self.announced.iter().rposition(|full| full.thread == event.thread);
        let full = ours.map(|index| self.announced.remove(index));
        let room = full.and(self.limit).map(|limit| limit.saturating_sub(totals.heap()));
        let needed = event.size.saturating_add(self.header).saturating_sub(room.unwrap_or(0));
        let cause = match full {
            Some(Event { size: free, address: largest, .. })
                if free >= needed && largest < free =>
            {
                Cause::Fragmented
            }
            Some(_) => Cause::Full,
            None => Cause::Refused,
        };
        let free = self.has_heap_size.then(|| totals.heap() - totals.live_allocated);
        let failure = Failure {
            time_ns: self.has_time.then_some(event.time),
            call: totals.calls,
            op: event.op.name(),
            requested_bytes: event.size,
            free_bytes: full.map(|full| full.size).or(free),
            largest_hole_bytes: full.map(|full| full.address),
            room_to_grow_bytes: room,
            cause,
            site: None,
        };
        self.kept.push((failure, event.stack));
    }

    pub fn finish(self, meta: &Metadata, symbols: &Symbols) -> Vec<Failure> {
        let named = |(failure, stack): (Failure, u32)| {
            let site = || site_of_block(symbols, stack, failure.requested_bytes);
            let site = meta.stacks.split(stack).map(|_| Site { live_bytes: 0, ..site() });
            Failure { site, ..failure }
        };
        self.kept.into_iter().map(named).collect()
    }
}
