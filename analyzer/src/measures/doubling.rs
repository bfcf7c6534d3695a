//! Finds a *doubling*: a buffer that grows by being copied into a larger one, so that both are live
//! for a moment. Only the doubling with the most live bytes is kept.

use crate::heap_state::Totals;
use crate::input::{Metadata, PoolKind};
use crate::{Event, Op};

/// Smaller buffers are ignored.
pub(crate) const LARGE_BUFFER: u64 = 1 << 20;
/// How many of the latest large blocks can be recognised when they are replaced.
const REMEMBERED: usize = 16;
const LONGEST_COPY_NANOS: u64 = 10_000_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Doubling {
    pub stack: u32,
    pub old_bytes: u64,
    pub new_bytes: u64,
    /// The program's live bytes while both buffers existed.
    pub live_bytes: u64,
    pub time: u64,
}

pub(crate) struct Tracker {
    mapped_pool: Option<usize>,
    /// The latest allocations of large blocks, oldest first.
    large: Vec<Event>,
    /// A thread, an old buffer's address, and the doubling that is confirmed if that thread's next
    /// free is of the old buffer.
    pending: Option<(u32, u64, Doubling)>,
    pub highest: Option<Doubling>,
}

impl Tracker {
    pub fn new(meta: &Metadata) -> Tracker {
        let mapped_pool = meta.pools.iter().position(|pool| pool.kind == PoolKind::Mapped);
        Tracker { mapped_pool, large: Vec::new(), pending: None, highest: None }
    }

    /// Whether the caller must pass the next free to [`Tracker::after`], and not skip it.
    pub fn is_waiting(&self) -> bool {
        self.pending.is_some()
    }

    #[inline]
    pub fn after(&mut self, event: &Event, totals: &Totals) {
        if event.size >= LARGE_BUFFER && event.op.is_allocation() && event.address != 0 {
            self.note_large(event, totals);
        } else if let Some((thread, old, doubling)) = self.pending
            && event.op == Op::Free
            && (event.thread == thread
                || totals.time.saturating_sub(doubling.time) > LONGEST_COPY_NANOS)
        {
            self.pending = None;
            if event.address == old {
                self.keep(doubling);
            }
        }
    }

    #[cold]
    fn note_large(&mut self, event: &Event, totals: &Totals) {
        let is_resize = event.op == Op::Realloc && event.old_address != 0;
        let replaces = |old: &Event| match is_resize {
            true => old.address == event.old_address,
            false => old.stack == event.stack && old.thread == event.thread,
        };
        let old = self.large.iter().rposition(replaces).map(|index| self.large.remove(index));
        // The new buffer must be at least a quarter larger.
        if let Some(old) = old.filter(|old| event.size / 5 >= old.size / 4) {
            let live_bytes =
                totals.live_requested.saturating_add(if is_resize { old.size } else { 0 });
            let Event { stack, size: new_bytes, time, .. } = *event;
            let doubling = Doubling { stack, old_bytes: old.size, new_bytes, live_bytes, time };
            // The kernel moves a mapped block without copying it.
            let is_copied =
                old.address != event.address && Some(usize::from(old.pool)) != self.mapped_pool;
            match is_resize {
                true if is_copied => self.keep(doubling),
                true => {}
                false => self.pending = Some((event.thread, old.address, doubling)),
            }
        }
        if self.large.len() == REMEMBERED {
            self.large.remove(0);
        }
        self.large.push(*event);
    }

    fn keep(&mut self, doubling: Doubling) {
        if self.highest.is_none_or(|highest| highest.live_bytes < doubling.live_bytes) {
            self.highest = Some(doubling);
        }
    }
}
