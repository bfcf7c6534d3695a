//! The fast path of address-ordered first fit and best fit, for wide layouts.
//!
//! Most holes are small. Here each small size keeps its holes in a heap with the lowest address on
//! top, and only the large ones go to the general index. The first fit is the lowest top among the
//! sizes that are large enough; the best fit is the top of the smallest such size.

use super::{BestFit, Checked, FreeIndex, Place, Search, Sequential, pairing};
use crate::memory::{Memory, NONE, Span};
use crate::spec::Order;

const SIZES: usize = 64;

/// `FIRST` selects first fit rather than best fit.
pub(crate) struct SmallFirst<Large, const FIRST: bool> {
    /// A tournament. Entry `SIZES + n` is the top for blocks of `n << shift` bytes, and for first
    /// fit entry `i` is the lower of `2i` and `2i + 1`. Stored less 1, so that `NONE` is highest.
    lowest: [usize; 2 * SIZES],
    /// Bit `n` is set if there are blocks of `n << shift` bytes.
    occupied: u64,
    shift: u32,
    large: Large,
}

impl SmallFirst<Sequential, true> {
    pub fn first_fit(align: usize) -> Self {
        Self::new(align, Sequential::new(Search::First, Order::Address))
    }
}

impl SmallFirst<BestFit, false> {
    pub fn best_fit(align: usize) -> Self {
        Self::new(align, BestFit::new(Order::Address))
    }
}

impl<Large, const FIRST: bool> SmallFirst<Large, FIRST> {
    fn new(align: usize, large: Large) -> Self {
        Self { lowest: [usize::MAX; 2 * SIZES], occupied: 0, shift: align.ilog2(), large }
    }

    #[inline(always)]
    fn top(&self, class: usize) -> usize {
        self.lowest[SIZES + class].wrapping_add(1)
    }

    #[inline(always)]
    fn set_top(&mut self, class: usize, top: usize) {
        self.occupied = self.occupied & !(1 << class) | u64::from(top != NONE) << class;
        let (mut entry, mut lowest) = (SIZES + class, top.wrapping_sub(1));
        self.lowest[entry] = lowest;
        if FIRST {
            for _ in 1..SIZES.ilog2() {
                lowest = lowest.min(self.lowest[entry ^ 1]);
                entry /= 2;
                self.lowest[entry] = lowest;
            }
        }
    }

    /// The lowest top of `class` and all larger ones.
    #[inline(always)]
    fn lowest_from(&self, class: usize) -> usize {
        let mut entry = SIZES + class;
        let mut lowest = self.lowest[entry];
        for _ in 0..SIZES.ilog2() {
            // A left child's sibling covers larger sizes; a right child's does not count.
            lowest = lowest.min(self.lowest[entry ^ 1] | (entry & 1).wrapping_neg());
            entry /= 2;
        }
        lowest.wrapping_add(1)
    }
}

impl<Large: FreeIndex<true>, const FIRST: bool> FreeIndex<true> for SmallFirst<Large, FIRST> {
    #[inline(always)]
    fn insert(&mut self, memory: Memory<true>, block: Span, place: Place) {
        match block.size >> self.shift {
            class @ ..SIZES => {
                self.set_top(class, pairing::insert(memory, self.top(class), block.at));
            }
            _ => self.large.insert(memory, block, place),
        }
    }

    #[inline(always)]
    fn remove(&mut self, memory: Memory<true>, block: Span) -> Place {
        match block.size >> self.shift {
            class @ ..SIZES => {
                let was_top = self.top(class) == block.at;
                let top = pairing::remove(memory, self.top(class), block.at);
                if was_top {
                    self.set_top(class, top);
                }
                Place::NEW
            }
            _ => self.large.remove(memory, block),
        }
    }

    #[inline(always)]
    fn find(&mut self, memory: Memory<true>, size: usize) -> Option<Span> {
        let class = size >> self.shift;
        let any_small = class < SIZES && self.occupied >> class != 0;
        if any_small && !FIRST {
            let class = class + (self.occupied >> class).trailing_zeros() as usize;
            return Some(Span { at: self.top(class), size: class << self.shift });
        }
        // All small requests ask the same question, so the large index can remember the answer.
        let large = self.large.find(memory, size.max(SIZES << self.shift));
        if !any_small {
            return large;
        }
        let small = self.lowest_from(class);
        large.filter(|large| large.at < small).or_else(|| Some(memory.span(small)))
    }

    fn largest(&self, memory: Memory<true>) -> usize {
        let small = (self.occupied.checked_ilog2().unwrap_or(0) as usize) << self.shift;
        self.large.largest(memory).max(small)
    }

    fn audit(&self, checked: Checked<true>, block: Span) -> Option<usize> {
        match block.size >> self.shift {
            class @ ..SIZES => {
                let listed = self.occupied >> class & 1 == 1 && self.top(class) <= block.at;
                let ranked = !FIRST || self.lowest_from(class) <= block.at;
                pairing::audit(checked, block.at).filter(|_| listed && ranked)
            }
            _ => self.large.audit(checked, block),
        }
    }

    fn entry_points(&self) -> usize {
        self.occupied.count_ones() as usize + self.large.entry_points()
    }
}
