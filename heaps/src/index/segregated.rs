//! Segregated fit: a LIFO list per exact size from `min` to `max`, and an address-ordered
//! first-fit list on either side.

use core::ops::Range;

use super::{AlignShift, Bins, Checked, FreeIndex, Place, Search, Sequential};
use crate::heap::BuildError;
use crate::layout::Layout;
use crate::memory::{Memory, Span};
use crate::spec::{Order, Spec};

type Lists = Bins<8>;

pub(crate) struct Segregated {
    /// The smallest size with a list of its own; list `n` holds blocks of `min + (n << shift)`.
    min: usize,
    lists: usize,
    shift: AlignShift,
    below: Sequential,
    above: Sequential,
    exact: Lists,
}

impl Segregated {
    /// The block sizes that get a list of their own, in units of the alignment.
    pub fn exact_sizes(spec: &Spec, layout: &Layout) -> Result<Range<usize>, BuildError> {
        let first = spec.min.max(layout.min_block).div_ceil(layout.align);
        let lists =
            spec.max.map_or(Lists::COUNT, |max| (max / layout.align + 1).saturating_sub(first));
        let first = first.min(layout.max_heap() / layout.align);
        if lists <= Lists::COUNT { Ok(first..first + lists) } else { Err(BuildError::TooManyLists) }
    }

    #[inline(always)]
    pub fn new(exact_sizes: Range<usize>, align: usize) -> Self {
        Self {
            min: exact_sizes.start * align,
            lists: exact_sizes.len(),
            shift: AlignShift(align.ilog2()),
            below: Sequential::new(Search::First, Order::Address),
            above: Sequential::new(Search::First, Order::Address),
            exact: Bins::EMPTY,
        }
    }

    #[inline(always)]
    fn exact_list<const WIDE: bool>(&self, size: usize) -> Option<usize> {
        Some(size.wrapping_sub(self.min) >> self.shift.get::<WIDE>())
            .filter(|&list| list < self.lists)
    }

    #[inline(always)]
    fn size_in<const WIDE: bool>(&self, list: usize) -> usize {
        self.min + (list << self.shift.get::<WIDE>())
    }

    #[inline(always)]
    fn outer_list(&mut self, size: usize) -> &mut Sequential {
        if size < self.min { &mut self.below } else { &mut self.above }
    }

    /// Serves a request below `min` from `below`, or else from the exact lists.
    #[inline(never)]
    fn take_small<const WIDE: bool>(
        &mut self,
        memory: Memory<WIDE>,
        size: usize,
    ) -> Option<(Span, Place)> {
        self.below.take(memory, size).or_else(|| self.take(memory, self.min))
    }

    #[inline(never)]
    fn insert_outside<const WIDE: bool>(&mut self, memory: Memory<WIDE>, block: Span) {
        self.outer_list(block.size).insert(memory, block, Place::NEW);
    }

    #[inline(never)]
    fn remove_outside<const WIDE: bool>(&mut self, memory: Memory<WIDE>, block: Span) {
        self.outer_list(block.size).remove(memory, block);
    }
}

impl<const WIDE: bool> FreeIndex<WIDE> for Segregated {
    const KEEPS_FOOTERS: bool = WIDE;
    const DETACHES_TOP: bool = true;

    #[inline(always)]
    fn enlarge(&mut self, block: Span, size: usize) -> bool {
        self.above.enlarge_newest(block, size)
    }

    #[inline(always)]
    fn insert(&mut self, memory: Memory<WIDE>, block: Span, _: Place) {
        match self.exact_list::<WIDE>(block.size) {
            Some(list) => self.exact.push(memory, list, block.at),
            None => self.insert_outside(memory, block),
        }
    }

    #[inline(always)]
    fn remove(&mut self, memory: Memory<WIDE>, block: Span) -> Place {
        match self.exact_list::<WIDE>(block.size) {
            Some(list) => self.exact.unlink(memory, list, block.at),
            None => self.remove_outside(memory, block),
        }
        Place::NEW
    }

    #[inline(always)]
    fn take_elsewhere(&mut self, memory: Memory<WIDE>, size: usize) -> Option<(Span, Place)> {
        if size < self.min
            && let Some(found) = self.take_small(memory, size)
        {
            return Some(found);
        }
        // Every block in `above` fits a small request. Searching it for one fixed size lets it
        // reuse the result of its last search.
        self.above.take(memory, size.max(self.size_in::<WIDE>(self.lists)))
    }

    /// Searches only the exact lists. A size below `min` wraps around to beyond the last list.
    #[inline(always)]
    fn take(&mut self, memory: Memory<WIDE>, size: usize) -> Option<(Span, Place)> {
        let list =
            self.exact.first_from(size.wrapping_sub(self.min) >> self.shift.get::<WIDE>())?;
        let block = Span { at: self.exact.pop(memory, list), size: self.size_in::<WIDE>(list) };
        Some((block, Place::NEW))
    }

    #[inline(always)]
    fn may_serve(&self, size: usize) -> bool {
        let list = size.saturating_sub(self.min) >> self.shift.get::<WIDE>();
        self.exact.first_from(list).is_some()
            || !self.above.is_empty()
            || (size < self.min && !self.below.is_empty())
    }

    fn largest(&self, memory: Memory<WIDE>) -> usize {
        let exact = self.exact.last().map_or(0, |list| self.size_in::<WIDE>(list));
        self.above.largest(memory).max(exact).max(self.below.largest(memory))
    }

    fn audit(&self, checked: Checked<WIDE>, block: Span) -> Option<usize> {
        match self.exact_list::<WIDE>(block.size) {
            Some(list) => self.exact.audit(checked, list, block.at),
            None if block.size < self.min => self.below.audit(checked, block),
            None => self.above.audit(checked, block),
        }
    }

    fn entry_points(&self) -> usize {
        let outer = [&self.below, &self.above].map(FreeIndex::<WIDE>::entry_points);
        outer[0] + outer[1] + self.exact.entry_points()
    }
}
