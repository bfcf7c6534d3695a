//! The mappings that a process has at a fork, or the regions of a pool.

use std::collections::BTreeMap;
use std::ops::Range;

use foldhash::HashMap;
use tracemalloc_trace::{Event, Op};

pub(super) struct Mapped {
    /// Starts and lengths are multiples of this power of two.
    unit: u64,
    bytes: u64,
    /// An [`Op::Mmap`] for each part that is left, by its start.
    parts: BTreeMap<u64, Event>,
    /// What each thread's `mremap` is moving, if it was recorded.
    moving: HashMap<u32, Option<Event>>,
}

impl Mapped {
    pub fn in_units_of(unit: u64) -> Mapped {
        Mapped { unit, bytes: 0, parts: BTreeMap::new(), moving: HashMap::default() }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The part that has `address`.
    pub fn around(&self, address: u64) -> Option<Range<u64>> {
        let (&start, part) = self.parts.range(..=address).next_back()?;
        Some(start..start + part.size).filter(|part| part.contains(&address))
    }

    #[inline]
    pub fn follow(&mut self, event: &Event) {
        let source = match event.op {
            Op::Mmap => Some(*event),
            Op::RemapTo => self.moving.remove(&event.thread).flatten(),
            Op::Munmap | Op::RemapFrom => None,
            _ => return,
        };
        let (mut removed, unit) = (None, self.unit);
        let end =
            |it: &Event| it.address.saturating_add(it.size).saturating_add(unit - 1) & !(unit - 1);
        while let Some((_, &old)) = self.parts.range(..end(event)).next_back()
            && end(&old) > event.address
            && event.size > 0
            && event.address.is_multiple_of(unit)
        {
            removed = self.parts.remove(&old.address);
            self.bytes -= old.size;
            self.add(old, old.address, event.address);
            self.add(old, end(event), end(&old));
        }
        if event.op == Op::RemapFrom {
            self.moving.insert(event.thread, removed);
        }
        source.into_iter().for_each(|source| self.add(source, event.address, end(event)));
    }

    fn add(&mut self, source: Event, start: u64, end: u64) {
        // The kernel maps whole pages. Any other start is damage, and would never be cut off.
        if start < end && start.is_multiple_of(self.unit) {
            self.bytes += end - start;
            self.parts.insert(start, Event { address: start, size: end - start, ..source });
        }
    }

    pub fn into_events(self) -> impl Iterator<Item = Event> {
        self.parts.into_values()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_left_keeps_the_stack_that_mapped_it() {
        let mut mapped = Mapped::in_units_of(4096);
        let steps = [
            (Op::Mmap, 10, 10, 7),
            (Op::Munmap, 12, 3, 0),
            (Op::RemapFrom, 15, 2, 0),
            (Op::RemapTo, 100, 8, 0),
            (Op::Mmap, 107, 2, 9),
        ];
        for (op, page, pages, stack) in steps {
            mapped.follow(&Event { stack, ..Event::new(op, page << 12, (pages << 12) - 1) });
        }
        let left = mapped.into_events().map(|it| (it.address >> 12, it.size >> 12, it.stack));
        assert_eq!(Vec::from_iter(left), [(10, 2, 7), (17, 3, 7), (100, 7, 7), (107, 2, 9)]);
    }
}
