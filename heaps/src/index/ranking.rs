//! A free list's order, as numbers.
//!
//! Every free block has a key: its end address, or a stamp from a counter. Walking the list is
//! visiting the keys upwards, or downwards for LIFO. A rank is a key turned so that it always rises.

use core::hint::select_unpredictable;

use super::Place;
use crate::memory::{Memory, NONE, Span};
use crate::spec::Order;

/// A free block with its rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Node {
    pub block: Span,
    pub rank: u64,
}

impl Node {
    /// No block. It comes after all others, so searches need no branch for it.
    pub const ABSENT: Self = Self { block: Span { at: NONE, size: 0 }, rank: u64::MAX };

    #[inline(always)]
    pub fn is_present(self) -> bool {
        self.block.at != NONE
    }

    /// `other` if that is `wanted` and comes first in the list, else `self`.
    #[inline(always)]
    pub fn or_earlier(self, other: Self, wanted: bool) -> Self {
        let switch = wanted & (other.rank < self.rank);
        let at = select_unpredictable(switch, other.block.at, self.block.at);
        let size = select_unpredictable(switch, other.block.size, self.block.size);
        Self { block: Span { at, size }, rank: select_unpredictable(switch, other.rank, self.rank) }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Ranking {
    stamped: bool,
    /// All ones for LIFO, else 0.
    flip: u64,
    last_stamp: u64,
}

impl Ranking {
    pub fn new(order: Order) -> Self {
        let flip = if order == Order::Lifo { u64::MAX } else { 0 };
        Self { stamped: order != Order::Address, flip, last_stamp: 0 }
    }

    #[inline(always)]
    pub fn key(&self, rank: u64) -> u64 {
        rank ^ self.flip
    }

    /// The value of a key's bit that comes first in the list.
    #[inline(always)]
    pub fn early_side(&self) -> usize {
        self.flip as usize & 1
    }

    #[inline]
    pub fn new_place(&mut self) -> Place {
        self.last_stamp += 1;
        Place(self.last_stamp ^ self.flip)
    }

    /// Ranks a block that joins the list.
    #[inline(always)]
    pub fn enter<const WIDE: bool>(
        &mut self,
        memory: Memory<WIDE>,
        block: Span,
        place: Place,
    ) -> Node {
        if !self.stamped {
            return Node { block, rank: block.end() as u64 };
        }
        let Place(rank) = if place == Place::NEW { self.new_place() } else { place };
        memory.set_stamp(block.at, self.key(rank));
        Node { block, rank }
    }

    #[inline(always)]
    pub fn node<const WIDE: bool>(&self, memory: Memory<WIDE>, block: Span) -> Node {
        let rank =
            if self.stamped { memory.stamp(block.at) ^ self.flip } else { block.end() as u64 };
        Node { block, rank }
    }

    /// The rank from which next fit resumes after cutting a block that ends at `end` from `place`.
    #[inline(always)]
    pub fn resume_at(&self, end: usize, place: Place) -> u64 {
        if self.stamped { place.0 } else { end as u64 + 1 }
    }
}
