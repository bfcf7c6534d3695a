//! The anonymous mappings that the program made itself, past malloc.

use std::collections::{BTreeMap, HashMap};

use tracemalloc_trace::{Event, Op};

use super::PAGE;

#[derive(Default)]
pub(super) struct Mappings {
    /// The end of each accessible range, by its start. Ranges never overlap.
    ranges: BTreeMap<u64, u64>,
    bytes: u64,
    /// By thread: whether the mremap under way moves one of the ranges.
    remapping: HashMap<u32, bool>,
}

impl Mappings {
    pub fn accessible_bytes(&self) -> u64 {
        self.bytes
    }

    pub fn apply(&mut self, event: &Event) {
        let start = event.address;
        let end = start.saturating_add(event.size.div_ceil(PAGE).saturating_mul(PAGE));
        let was_ours = self.remove(start, end);
        let is_ours = match event.op {
            Op::Mmap => event.pool == 0,
            Op::RemapTo => self.remapping.remove(&event.thread) == Some(true),
            Op::RemapFrom => {
                self.remapping.insert(event.thread, was_ours);
                false
            }
            _ => false,
        };
        if is_ours {
            self.insert(start, end);
        }
    }

    fn insert(&mut self, start: u64, end: u64) {
        if start < end {
            self.ranges.insert(start, end);
            self.bytes += end - start;
        }
    }

    /// Returns whether anything was mapped there.
    fn remove(&mut self, start: u64, end: u64) -> bool {
        let before = self.bytes;
        while let Some((&low, &high)) =
            self.ranges.range(..end).next_back().filter(|range| *range.1 > start && start < end)
        {
            self.ranges.remove(&low);
            self.bytes -= high - low;
            self.insert(low, start);
            self.insert(end, high);
        }
        self.bytes < before
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_split_and_move() {
        let mut mappings = Mappings::default();
        let mut pages_after = |op, page: u64, pages: u64| {
            mappings.apply(&Event::new(op, page * PAGE, pages * PAGE - 1));
            mappings.accessible_bytes() / PAGE
        };
        assert_eq!(pages_after(Op::Mmap, 10, 10), 10);
        assert_eq!(pages_after(Op::Munmap, 12, 3), 7);
        assert_eq!(pages_after(Op::RemapFrom, 15, 5), 2);
        assert_eq!(pages_after(Op::RemapTo, 100, 8), 10);
        assert_eq!(pages_after(Op::RemapFrom, 500, 1), 10);
        assert_eq!(pages_after(Op::RemapTo, 600, 2), 10, "a file's mapping moved");
    }
}
