//! A free list's order, as numbers.
//!
//! Every free block has a key: its end address, or a stamp from a counter. Walking the list is
//! visiting the keys upwards, or downwards for LIFO. A rank is a key turned so that it always rises.

use super::Place;
use crate::memory::{Memory, Span};
use crate::spec::Order;

/// A free block with its key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Node {
    pub block: Span,
    pub key: u64,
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

    /// Turns a key into a rank, or back.
    #[inline(always)]
    pub fn rank(&self, key: u64) -> u64 {
        key ^ self.flip
    }

    /// The value of a key's bit that comes first in the list.
    #[inline(always)]
    pub fn early_side(&self) -> usize {
        self.flip as usize & 1
    }

    pub fn new_place(&mut self) -> Place {
        self.last_stamp += 1;
        Place(self.last_stamp)
    }

    /// Gives a key to a block that joins the list.
    #[inline(always)]
    pub fn enter<const WIDE: bool>(
        &mut self,
        memory: Memory<WIDE>,
        block: Span,
        mut place: Place,
    ) -> Node {
        if !self.stamped {
            return Node { block, key: block.end() as u64 };
        }
        if place == Place::NEW {
            place = self.new_place();
        }
        memory.set_stamp(block.at, place.0);
        Node { block, key: place.0 }
    }

    #[inline(always)]
    pub fn node<const WIDE: bool>(&self, memory: Memory<WIDE>, block: Span) -> Node {
        Node { block, key: if self.stamped { memory.stamp(block.at) } else { block.end() as u64 } }
    }

    /// The rank from which next fit resumes after cutting a block that ends at `end` from `place`.
    #[inline(always)]
    pub fn resume_at(&self, end: usize, place: Place) -> u64 {
        if self.stamped { self.rank(place.0) } else { end as u64 + 1 }
    }

    /// Whichever comes first in the list.
    #[inline(always)]
    pub fn earlier(&self, one: Option<Node>, other: Option<Node>) -> Option<Node> {
        match (one, other) {
            (Some(a), Some(b)) if self.rank(b.key) < self.rank(a.key) => other,
            _ => one.or(other),
        }
    }
}
