//! Which records become events: those of malloc, or those of one of the program's own pools.

use std::collections::BTreeSet;
use std::ops::Range;

use tracemalloc_trace::own_pool::{OWN_MAPPINGS, Report, SINGLE_FREES};
use tracemalloc_trace::{Event, Op, Record};

use super::mapped::Mapped;
use crate::input::OwnPool;

/// The `pool` of a mapping of the program's, which may or may not become a region.
const NOT_A_REGION: u16 = u16::MAX;
/// Stands for a free of all blocks in a range, until [`Regions`] has made single frees of it.
const FREE_ALL: Op = Op::Trim;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct View {
    /// 0 for malloc.
    pub pool: u16,
    flags: u32,
}

impl View {
    pub fn of(pool: &OwnPool) -> View {
        View { pool: pool.id, flags: pool.flags }
    }

    /// `None` for a record that is not of this view.
    #[inline]
    pub fn event(self, record: &Record) -> Option<Event> {
        let known = Op::from_code(record.op);
        if self.pool == 0 {
            return Some(Event::from_record(known?, record));
        }
        let (op, pool) = match known {
            Some(op @ (Op::Mmap | Op::Munmap)) if self.flags & OWN_MAPPINGS != 0 => {
                (op, NOT_A_REGION)
            }
            Some(op) if (Op::Rss..=Op::Resume).contains(&op) => (op, record.pool),
            _ => match Report::from_code(record.op).filter(|_| record.pool == self.pool)? {
                Report::Alloc => (Op::Malloc, 0),
                Report::Free => (Op::Free, 0),
                Report::FreeAll => (FREE_ALL, 0),
                Report::AddRegion => (Op::Mmap, 0),
                Report::RemoveRegion => (Op::Munmap, 0),
                _ => return None,
            },
        };
        Some(Event { pool, ..Event::from_record(op, record) })
    }
}

/// Completes a pool's events with what they imply: changes of its size, the regions that it does not
/// report, and single frees. Events that it has completed before come out the same.
pub(crate) struct Regions {
    regions: Mapped,
    /// The program's mappings, for a pool that reports no regions.
    mappings: Option<Mapped>,
    /// A region that had a block lately, to spare most blocks the search.
    recent: Range<u64>,
    /// `None` for a pool that reports every free.
    blocks: Option<BTreeSet<u64>>,
}

impl Regions {
    pub fn new(pool: &OwnPool) -> Regions {
        Regions {
            regions: Mapped::in_units_of(1),
            mappings: (pool.flags & OWN_MAPPINGS != 0).then(|| Mapped::in_units_of(1)),
            recent: 0..0,
            blocks: (pool.flags & SINGLE_FREES == 0).then(BTreeSet::new),
        }
    }

    /// Replaces `out` with the completed `events`.
    pub fn complete(&mut self, events: &[Event], out: &mut Vec<Event>) {
        out.clear();
        for event in events {
            match event.op {
                Op::HeapChange => {}
                FREE_ALL => self.free_all(event, out),
                Op::Mmap | Op::Munmap if event.pool == NOT_A_REGION => {
                    self.mappings.iter_mut().for_each(|mappings| mappings.follow(event));
                    self.change(Event { op: Op::Munmap, pool: 0, stack: 0, ..*event }, out);
                }
                Op::Mmap | Op::Munmap => self.change(*event, out),
                _ => {
                    self.follow_block(event, out);
                    out.push(*event);
                }
            }
        }
    }

    #[inline]
    fn follow_block(&mut self, event: &Event, out: &mut Vec<Event>) {
        if let Some(blocks) = &mut self.blocks {
            event.released().map(|address| blocks.remove(&address));
            blocks.extend(event.acquired());
        }
        let (Some(mappings), Some(address)) = (&self.mappings, event.acquired()) else { return };
        if self.recent.contains(&address) {
            return;
        }
        if let Some(region) = self.regions.around(address) {
            self.recent = region;
        } else if let Some(Range { start, end }) = mappings.around(address) {
            let region = Event::new(Op::Mmap, start, end - start);
            self.change(Event { time: event.time, thread: event.thread, ..region }, out);
        }
    }

    fn change(&mut self, event: Event, out: &mut Vec<Event>) {
        if event.op == Op::Munmap {
            self.free_all(&event, out);
        }
        let before = self.regions.bytes();
        self.regions.follow(&event);
        self.recent = 0..0;
        let change = self.regions.bytes().wrapping_sub(before) as i64;
        if change != 0 {
            let (time, thread) = (event.time, event.thread);
            out.extend([event, Event { time, thread, ..Event::heap_change(0, change) }]);
        }
    }

    fn free_all(
        &mut self,
        &Event { time, thread, address, size, .. }: &Event,
        out: &mut Vec<Event>,
    ) {
        let Some(blocks) = &mut self.blocks else { return };
        let ended: Vec<u64> =
            blocks.range(address..address.saturating_add(size)).copied().collect();
        for block in ended {
            blocks.remove(&block);
            out.push(Event { time, thread, ..Event::new(Op::Free, block, 0) });
        }
    }
}
