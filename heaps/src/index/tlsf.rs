//! Two-level segregated fit (Masmano, Ripoll, Crespo and Real 2004).
//!
//! Each power of two is divided into 16 lists. A request is rounded up to the next list boundary,
//! so that the first block of any list from there on fits, and no list is ever searched.

use super::{AlignShift, Bins, Checked, FreeIndex, Place};
use crate::memory::{Memory, Span};

const SUBDIVISION_BITS: u32 = 4;

/// Enough lists for the largest heap at the smallest alignment.
type Lists = Bins<{ if usize::BITS > 32 { 9 } else { 7 } }>;

pub(crate) struct Tlsf {
    /// Sizes are counted in units of the alignment.
    shift: AlignShift,
    lists: Lists,
}

/// The log of how many sizes share a list with `units`.
#[inline(always)]
fn coarseness(units: usize) -> u32 {
    (units | 1 << SUBDIVISION_BITS).ilog2() - SUBDIVISION_BITS
}

impl Tlsf {
    #[inline(always)]
    pub fn new(align: usize) -> Self {
        Self { shift: AlignShift(align.ilog2()), lists: Bins::EMPTY }
    }

    /// The list for a free block of `size` bytes. A branch for small sizes would often be
    /// mispredicted, and late, because the size comes from a tag that may not be in the cache.
    #[inline(always)]
    fn list_holding<const WIDE: bool>(&self, size: usize) -> usize {
        let shift = self.shift.get::<WIDE>();
        let coarseness = coarseness(size >> shift);
        ((coarseness as usize) << SUBDIVISION_BITS) + (size >> (coarseness + shift))
    }

    /// The first non-empty list in which every block has at least `size` bytes.
    #[inline(always)]
    fn list_serving<const WIDE: bool>(&self, size: usize) -> Option<usize> {
        let units = size >> self.shift.get::<WIDE>();
        let has_own_list = units < 2 << SUBDIVISION_BITS;
        self.lists.first_from(if has_own_list {
            units
        } else {
            self.list_holding::<WIDE>(size - 1) + 1
        })
    }
}

impl<const WIDE: bool> FreeIndex<WIDE> for Tlsf {
    const KEEPS_FOOTERS: bool = WIDE;
    const DETACHES_TOP: bool = true;

    #[inline(always)]
    fn enlarge(&mut self, block: Span, size: usize) -> bool {
        self.lists.head(self.list_holding::<WIDE>(size)) == block.at
    }

    #[inline(always)]
    fn insert(&mut self, memory: Memory<WIDE>, block: Span, _: Place) {
        self.lists.push(memory, self.list_holding::<WIDE>(block.size), block.at);
    }

    #[inline(always)]
    fn remove(&mut self, memory: Memory<WIDE>, block: Span) -> Place {
        self.lists.unlink(memory, self.list_holding::<WIDE>(block.size), block.at);
        Place::NEW
    }

    #[inline(always)]
    fn take(&mut self, memory: Memory<WIDE>, size: usize) -> Option<(Span, Place)> {
        let list = self.list_serving::<WIDE>(size)?;
        Some((memory.span(self.lists.pop(memory, list)), Place::NEW))
    }

    #[inline(always)]
    fn may_serve(&self, size: usize) -> bool {
        self.list_serving::<WIDE>(size).is_some()
    }

    fn largest(&self, memory: Memory<WIDE>) -> usize {
        let blocks = self.lists.last().into_iter().flat_map(|list| self.lists.blocks(memory, list));
        blocks.map(|at| memory.tag(at).size()).max().unwrap_or(0)
    }

    fn largest_findable(&self, memory: Memory<WIDE>) -> usize {
        self.lists.last().map_or(0, |list| {
            let units = memory.tag(self.lists.head(list)).size() >> self.shift.get::<WIDE>();
            units >> coarseness(units) << coarseness(units) << self.shift.get::<WIDE>()
        })
    }

    fn audit(&self, checked: Checked<WIDE>, block: Span) -> Option<usize> {
        self.lists.audit(checked, self.list_holding::<WIDE>(block.size), block.at)
    }

    fn entry_points(&self) -> usize {
        self.lists.entry_points()
    }
}
