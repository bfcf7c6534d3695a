//! How long blocks live: in time, in bytes allocated meanwhile, and in operations.
//!
//! A life is what lies between a block's allocation and its free, without either. A realloc ends one
//! life and begins another. Operations are calls and, where the trace has them, loads and stores.
//! Their share of all operations, and a block's own share of them, follow Jansson (2015).

use serde::Serialize;

use crate::Event;
use crate::heap_state::{BlockId, HeapState, Step};
use crate::input::{Metadata, Trace};

const OWN_SHARE_CLASSES: u64 = 10;
/// A trace's clock may step by about this many nanoseconds, so shorter lives share one class.
const CLOCK_STEP: u64 = 1000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Blocks {
    pub count: u64,
    /// As requested.
    pub bytes: u64,
}

/// The freed blocks whose life was from `min` to `max` long, both included.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Class {
    pub min: u64,
    pub max: u64,
    /// For operations: `max` as a share of them all.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_share: Option<f64>,
    #[serde(flatten)]
    pub blocks: Blocks,
}

/// The blocks, freed or not, whose own accesses were more than the previous class's `max_share` of
/// the operations in their life, and at most this one's.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct OwnShare {
    pub max_share: f64,
    #[serde(flatten)]
    pub blocks: Blocks,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Lifetimes {
    pub complete: bool,
    pub operations: u64,
    pub freed: Blocks,
    pub never_freed: Blocks,
    pub by_time_ns: Option<Vec<Class>>,
    pub by_bytes_allocated: Vec<Class>,
    pub by_operations: Vec<Class>,
    pub by_own_share: Option<Vec<OwnShare>>,
}

impl Blocks {
    #[inline]
    fn add(&mut self, bytes: u64) {
        self.count += 1;
        self.bytes = self.bytes.saturating_add(bytes);
    }
}

/// Class 0 is for the length 0, and class n for lengths of n digits in `BASE`.
struct Histogram<const BASE: u64>([Blocks; 33]);

impl<const BASE: u64> Histogram<BASE> {
    fn new() -> Self {
        Histogram([Blocks::default(); 33])
    }

    #[inline]
    fn add(&mut self, length: u64, bytes: u64) {
        let log = match BASE.is_power_of_two() {
            true => length.checked_ilog2().map(|log| log / BASE.ilog2()),
            false => length.checked_ilog(BASE),
        };
        self.0[log.map_or(0, |log| log as usize + 1)].add(bytes);
    }

    /// From the first class that has a block to the last, for lengths counted in `unit`s.
    fn classes(&self, unit: u64) -> Vec<Class> {
        let largest = |digits| BASE.saturating_pow(digits).saturating_mul(unit) - 1;
        let end = self.0.iter().rposition(|blocks| blocks.count > 0).map_or(0, |last| last + 1);
        let used = (0u32..).zip(&self.0[..end]).skip_while(|(_, blocks)| blocks.count == 0);
        used.map(|(digits, &blocks)| Class {
            min: digits.checked_sub(1).map_or(0, |fewer| largest(fewer) + 1),
            max: largest(digits),
            max_share: None,
            blocks,
        })
        .collect()
    }
}

/// The three clocks.
#[derive(Debug, Clone, Copy, Default)]
struct Instant {
    time: u64,
    allocated_total: u64,
    /// At a birth, 0 marks an inherited block, whose age is unknown.
    operations: u64,
}

pub struct Tracker {
    now: Instant,
    /// By block id.
    births: Vec<Instant>,
    own_accesses: Option<Vec<u64>>,
    freed: Blocks,
    by_time: Histogram<10>,
    by_bytes: Histogram<4>,
    by_operations: Histogram<10>,
    by_own_share: [Blocks; OWN_SHARE_CLASSES as usize + 1],
}

impl Tracker {
    pub fn new(meta: &Metadata) -> Tracker {
        Tracker {
            now: Instant::default(),
            births: Vec::new(),
            own_accesses: meta.has.accesses.then(Vec::new),
            freed: Blocks::default(),
            by_time: Histogram::new(),
            by_bytes: Histogram::new(),
            by_operations: Histogram::new(),
            by_own_share: Default::default(),
        }
    }

    /// Call it with each event and what [`HeapState::apply`] returned for it.
    #[inline]
    pub fn after(&mut self, event: &Event, step: &Step, heap: &HeapState) {
        if let Some((id, block)) = &step.ended
            && let Some(birth) = self.birth(*id)
        {
            self.freed.add(block.requested);
            self.by_time.add(event.time.saturating_sub(birth.time) / CLOCK_STEP, block.requested);
            self.by_bytes.add(self.now.allocated_total - birth.allocated_total, block.requested);
            self.by_operations.add(self.now.operations - birth.operations, block.requested);
            self.note_own_share(*id, birth, block.requested);
        }
        self.now = Instant {
            time: event.time,
            allocated_total: heap.totals().allocated_total,
            operations: self.now.operations + u64::from(event.op.is_call() || event.op.is_access()),
        };
        if let Some(id) = step.begun {
            let birth = if event.op.is_call() { self.now } else { Instant::default() };
            set(&mut self.births, id, birth);
            self.own_accesses.iter_mut().for_each(|accesses| set(accesses, id, 0));
        } else if event.op.is_access()
            && let Some((accesses, id)) = self.own_accesses.as_mut().zip(heap.find(event.address))
        {
            accesses[id.index()] += 1;
        }
    }

    #[inline]
    fn birth(&self, id: BlockId) -> Option<Instant> {
        self.births.get(id.index()).copied().filter(|birth| birth.operations > 0)
    }

    #[inline]
    fn note_own_share(&mut self, id: BlockId, birth: Instant, bytes: u64) {
        if let Some(accesses) = &self.own_accesses {
            let life = (self.now.operations - birth.operations).max(1);
            let class = (accesses[id.index()] * OWN_SHARE_CLASSES).div_ceil(life);
            self.by_own_share[class as usize].add(bytes);
        }
    }

    pub fn finish(mut self, heap: &HeapState, meta: &Metadata) -> Lifetimes {
        let mut never_freed = Blocks::default();
        for (id, block) in heap.live_blocks() {
            let Some(birth) = self.birth(id) else { continue };
            never_freed.add(block.requested);
            self.note_own_share(id, birth, block.requested);
        }
        let operations = self.now.operations;
        let mut by_operations = self.by_operations.classes(1);
        for class in &mut by_operations {
            class.max_share = Some((class.max as f64 / operations as f64).min(1.0));
        }
        let own_shares = (0..).zip(self.by_own_share).map(|(class, blocks)| OwnShare {
            max_share: f64::from(class) / OWN_SHARE_CLASSES as f64,
            blocks,
        });
        Lifetimes {
            complete: meta.complete(),
            operations,
            freed: self.freed,
            never_freed,
            by_time_ns: meta.has.time.then(|| self.by_time.classes(CLOCK_STEP)),
            by_bytes_allocated: self.by_bytes.classes(1),
            by_operations,
            by_own_share: meta.has.accesses.then(|| own_shares.collect()),
        }
    }
}

#[inline]
fn set<T: Copy + Default>(by_block: &mut Vec<T>, id: BlockId, value: T) {
    if by_block.len() <= id.index() {
        by_block.resize(id.index() + 1, T::default());
    }
    by_block[id.index()] = value;
}

/// Reads the trace once.
pub fn measure(trace: &Trace) -> anyhow::Result<Lifetimes> {
    let (mut heap, mut tracker) = (HeapState::new(&trace.meta), Tracker::new(&trace.meta));
    heap.follow(trace, |heap, event| {
        let step = heap.apply(event);
        tracker.after(event, &step, heap);
    })?;
    Ok(tracker.finish(&heap, &trace.meta))
}

#[cfg(test)]
mod tests;
