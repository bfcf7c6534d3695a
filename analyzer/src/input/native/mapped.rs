//! The mappings that a process has at a fork, which its child starts with.

use std::collections::BTreeMap;

use foldhash::HashMap;
use tracemalloc_trace::{Event, Op};

#[derive(Default)]
pub(super) struct Mapped {
    /// An [`Op::Mmap`] for each part that is left, by its start.
    parts: BTreeMap<u64, Event>,
    /// What each thread's `mremap` is moving, if it was recorded.
    moving: HashMap<u32, Option<Event>>,
}

fn end(event: &Event) -> u64 {
    event.address.saturating_add(event.size).saturating_add(4095) & !4095
}

impl Mapped {
    #[inline]
    pub fn follow(&mut self, event: &Event) {
        let source = match event.op {
            Op::Mmap => Some(*event),
            Op::RemapTo => self.moving.remove(&event.thread).flatten(),
            Op::Munmap | Op::RemapFrom => None,
            _ => return,
        };
        let mut removed = None;
        while let Some((_, &old)) = self.parts.range(..end(event)).next_back()
            && end(&old) > event.address
            && event.size > 0
            && event.address.is_multiple_of(4096)
        {
            removed = self.parts.remove(&old.address);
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
        if start < end && start.is_multiple_of(4096) {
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
        let mut mapped = Mapped::default();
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
