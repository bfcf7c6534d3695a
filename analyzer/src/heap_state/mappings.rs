//! The mappings that the program made itself, without malloc.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;

use tracemalloc_trace::{Event, Op};

use super::PAGE;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum MappingKind {
    Private,
    /// Made as `PROT_NONE`. The program may since have opened it with `mprotect`.
    Reserved,
    Shared,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mapping {
    pub kind: MappingKind,
    pub stack: u32,
}

/// A clone costs nothing until either side changes.
#[derive(Clone, Default)]
pub(crate) struct Mappings {
    /// The end of each range, by its start. Ranges never overlap.
    ranges: Arc<BTreeMap<u64, (u64, Mapping)>>,
    private_bytes: u64,
    /// The regions of a pool need not be whole pages.
    are_regions: bool,
    /// By thread: the mapping that the mremap under way moves, if it is one of ours.
    remapping: HashMap<u32, Option<Mapping>>,
}

impl Mappings {
    pub(super) fn new(are_regions: bool) -> Mappings {
        Mappings { are_regions, ..Mappings::default() }
    }

    /// The mapping that contains `address`.
    pub fn around(&self, address: u64) -> Option<Range<u64>> {
        let (&start, &(end, _)) = self.ranges.range(..=address).next_back()?;
        (address < end).then_some(start..end)
    }

    pub(super) fn accessible_bytes(&self) -> u64 {
        self.private_bytes
    }

    /// In ascending order.
    pub fn iter(&self) -> impl Iterator<Item = (Range<u64>, Mapping)> {
        self.ranges.iter().map(|(&start, &(end, mapping))| (start..end, mapping))
    }

    pub(super) fn apply(&mut self, event: &Event) {
        let (start, unit) = (event.address, if self.are_regions { 1 } else { PAGE });
        let end = start.saturating_add(event.size.div_ceil(unit).saturating_mul(unit));
        let replaced = self.remove(start, end);
        let mapping = match event.op {
            Op::Mmap => {
                let kind = match event.pool {
                    0 => MappingKind::Private,
                    2 => MappingKind::Shared,
                    _ => MappingKind::Reserved,
                };
                Some(Mapping { kind, stack: event.stack })
            }
            Op::RemapTo => self.remapping.remove(&event.thread).flatten(),
            Op::RemapFrom => {
                self.remapping.insert(event.thread, replaced);
                None
            }
            _ => None,
        };
        mapping.into_iter().for_each(|mapping| self.insert(start, end, mapping));
    }

    fn insert(&mut self, start: u64, end: u64, mapping: Mapping) {
        if start < end {
            Arc::make_mut(&mut self.ranges).insert(start, (end, mapping));
            self.private_bytes +=
                if mapping.kind == MappingKind::Private { end - start } else { 0 };
        }
    }

    /// Returns the lowest mapping that was there.
    fn remove(&mut self, start: u64, end: u64) -> Option<Mapping> {
        let mut removed = None;
        while let Some((&low, &(high, mapping))) =
            self.ranges.range(..end).next_back().filter(|(_, it)| it.0 > start && start < end)
        {
            Arc::make_mut(&mut self.ranges).remove(&low);
            self.private_bytes -= if mapping.kind == MappingKind::Private { high - low } else { 0 };
            self.insert(low, start, mapping);
            self.insert(end, high, mapping);
            removed = Some(mapping);
        }
        removed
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
