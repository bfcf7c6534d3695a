//! The fast path of address-ordered first fit and best fit, for the plain layout.
//!
//! Most holes are small. Here each small size keeps its holes in a heap with the lowest address on
//! top, and only the large ones go to the general index. The first fit is the lowest top among the
//! sizes that are large enough; the best fit is the top of the smallest such size.

use super::{BestFit, Checked, FreeIndex, Place, Search, Sequential, pairing};
use crate::layout::Layout;
use crate::memory::{Memory, NONE, Span};
use crate::spec::Order;

const ALIGN: usize = Layout::PLAIN.align;
const SIZES: usize = 64;
/// The smallest large block. All small requests ask for this, so the answer can be remembered.
const LARGE: usize = SIZES * ALIGN;
/// From this many insertions in a row, sorting them is no longer left to the next removal.
const LONG_STREAK: u32 = 32;

/// An index for the large blocks.
pub(crate) trait LargeIndex: FreeIndex<true> {
    /// Whether the policy takes the lowest block that fits, rather than the smallest.
    const FIRST: bool;

    /// Whether any block lies below `position`. Only first fit asks.
    fn starts_below(&mut self, _memory: Memory<true>, _position: usize) -> bool {
        false
    }
}

impl LargeIndex for Sequential {
    const FIRST: bool = true;

    #[inline(always)]
    fn starts_below(&mut self, memory: Memory<true>, position: usize) -> bool {
        self.first(memory, LARGE).rank <= position as u64
    }
}

impl LargeIndex for BestFit {
    const FIRST: bool = false;
}

pub(crate) struct SmallFirst<Large> {
    /// A tournament. Entry `SIZES + n` is the top for blocks of `n * ALIGN` bytes, and for first
    /// fit entry `i` is the lower of `2i` and `2i + 1`. Stored less 1, so that `NONE` is highest.
    lowest: [usize; 2 * SIZES],
    /// Bit `n` is set if there are blocks of `n * ALIGN` bytes.
    occupied: u64,
    /// For each size, the insertions since a block was last taken.
    streaks: [u32; SIZES],
    large: Large,
}

impl SmallFirst<Sequential> {
    pub fn first_fit() -> Self {
        Self::new(Sequential::new(Search::First, Order::Address))
    }
}

impl SmallFirst<BestFit> {
    pub fn best_fit() -> Self {
        Self::new(BestFit::new(Order::Address))
    }
}

impl<Large: LargeIndex> SmallFirst<Large> {
    fn new(large: Large) -> Self {
        Self { lowest: [usize::MAX; 2 * SIZES], occupied: 0, streaks: [0; SIZES], large }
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
        if Large::FIRST {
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

impl<Large: LargeIndex> FreeIndex<true> for SmallFirst<Large> {
    #[inline(always)]
    fn insert(&mut self, memory: Memory<true>, block: Span, place: Place) {
        match block.size / ALIGN {
            class @ ..SIZES => {
                self.set_top(class, pairing::insert(memory, self.top(class), block.at));
                let streak = self.streaks[class].wrapping_add(1);
                self.streaks[class] = streak;
                if streak >= LONG_STREAK {
                    pairing::pair_newest(memory, self.top(class), streak.trailing_zeros());
                }
            }
            _ => self.large.insert(memory, block, place),
        }
    }

    #[inline(always)]
    fn remove(&mut self, memory: Memory<true>, block: Span) -> Place {
        match block.size / ALIGN {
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
    fn take(&mut self, memory: Memory<true>, size: usize) -> Option<(Span, Place)> {
        let class = size / ALIGN;
        if class >= SIZES || self.occupied >> class == 0 {
            return self.large.take(memory, size.max(LARGE));
        }
        let block = if Large::FIRST {
            let small = self.lowest_from(class);
            if self.large.starts_below(memory, small) {
                return self.large.take(memory, LARGE);
            }
            memory.span(small)
        } else {
            let class = class + (self.occupied >> class).trailing_zeros() as usize;
            Span { at: self.top(class), size: class * ALIGN }
        };
        self.streaks[block.size / ALIGN] = 0;
        self.set_top(block.size / ALIGN, pairing::remove(memory, block.at, block.at));
        Some((block, Place::NEW))
    }

    fn largest(&self, memory: Memory<true>) -> usize {
        let small = (self.occupied.checked_ilog2().unwrap_or(0) as usize) * ALIGN;
        self.large.largest(memory).max(small)
    }

    fn audit(&self, checked: Checked<true>, block: Span) -> Option<usize> {
        match block.size / ALIGN {
            class @ ..SIZES => {
                let listed = self.occupied >> class & 1 == 1 && self.top(class) <= block.at;
                let ranked = !Large::FIRST || self.lowest_from(class) <= block.at;
                pairing::audit(checked, block.at).filter(|_| listed && ranked)
            }
            _ => self.large.audit(checked, block),
        }
    }

    fn entry_points(&self) -> usize {
        self.occupied.count_ones() as usize + self.large.entry_points()
    }
}
