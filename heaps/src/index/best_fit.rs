//! Best fit: the smallest block that fits, and of those the first in the list.
//!
//! A treap (Seidel and Aragon 1996) sorted by size and rank. A node's priority is a hash of its
//! position, so it needs only two links, and the expected depth is logarithmic.

use super::ranking::Ranking;
use super::{Checked, FreeIndex, Place, Slot};
use crate::memory::{Memory, NONE, Span};
use crate::spec::Order;

pub(crate) struct BestFit {
    ranking: Ranking,
    root: usize,
}

#[inline]
fn priority(at: usize) -> u64 {
    const ODD: u64 = 0x9e37_79b9_7f4a_7c15;
    let mixed = (at as u64).wrapping_mul(ODD);
    (mixed ^ mixed >> 32).wrapping_mul(ODD)
}

impl BestFit {
    pub fn new(order: Order) -> Self {
        Self { ranking: Ranking::new(order), root: NONE }
    }

    fn sort_key<const WIDE: bool>(&self, memory: Memory<WIDE>, at: usize) -> (usize, u64) {
        let node = self.ranking.node(memory, memory.span(at));
        (node.block.size, node.rank)
    }

    /// Follows the path of `target` from the root to the first node where `stop` holds.
    fn descend<const WIDE: bool>(
        &self,
        memory: Memory<WIDE>,
        target: usize,
        stop: impl Fn(usize) -> bool,
    ) -> (Slot, usize) {
        let key = self.sort_key(memory, target);
        let (mut slot, mut at) = (Slot::Root, self.root);
        while !stop(at) {
            debug_assert!(at != NONE, "the block is not in the tree");
            let side = usize::from(self.sort_key(memory, at) < key);
            (slot, at) = (Slot::Child(at, side), memory.link(at, side));
        }
        (slot, at)
    }
}

impl<const WIDE: bool> FreeIndex<WIDE> for BestFit {
    fn insert(&mut self, memory: Memory<WIDE>, block: Span, place: Place) {
        debug_assert!(memory.is_free(block));
        self.ranking.enter(memory, block, place);
        let (key, own) = (self.sort_key(memory, block.at), priority(block.at));
        let (slot, mut at) = self.descend(memory, block.at, |at| at == NONE || priority(at) < own);
        slot.set(memory, &mut self.root, block.at);
        // Deal the displaced subtree out to the two sides of the new node.
        let mut open = [(block.at, 0), (block.at, 1)];
        while at != NONE {
            let side = usize::from(self.sort_key(memory, at) > key);
            memory.set_link(open[side].0, open[side].1, at);
            open[side] = (at, 1 - side);
            at = memory.link(at, 1 - side);
        }
        for (parent, side) in open {
            memory.set_link(parent, side, NONE);
        }
    }

    fn remove(&mut self, memory: Memory<WIDE>, block: Span) -> Place {
        let (mut slot, _) = self.descend(memory, block.at, |at| at == block.at);
        // Zip the two subtrees together.
        let mut halves = [memory.link(block.at, 0), memory.link(block.at, 1)];
        while !halves.contains(&NONE) {
            let side = usize::from(priority(halves[1]) > priority(halves[0]));
            slot.set(memory, &mut self.root, halves[side]);
            slot = Slot::Child(halves[side], 1 - side);
            halves[side] = memory.link(halves[side], 1 - side);
        }
        slot.set(memory, &mut self.root, halves[0].max(halves[1]));
        Place(self.ranking.node(memory, block).rank)
    }

    fn take(&mut self, memory: Memory<WIDE>, size: usize) -> Option<(Span, Place)> {
        let (mut best, mut at) = (None, self.root);
        while at != NONE {
            let block = memory.span(at);
            if block.size >= size {
                best = Some(block);
            }
            at = memory.link(at, usize::from(block.size < size));
        }
        best.map(|block| (block, self.remove(memory, block)))
    }

    fn largest(&self, memory: Memory<WIDE>) -> usize {
        let (mut size, mut at) = (0, self.root);
        while at != NONE {
            (size, at) = (memory.tag(at).size(), memory.link(at, 1));
        }
        size
    }

    fn audit(&self, checked: Checked<WIDE>, block: Span) -> Option<usize> {
        let key = self.sort_key(checked.memory, block.at);
        let mut above = checked.node(self.root)?.at;
        while above != block.at {
            let side = usize::from(self.sort_key(checked.memory, above) < key);
            let below = checked.node(checked.memory.link(above, side))?.at;
            above = (priority(below) < priority(above)).then_some(below)?;
        }
        Some(checked.branches(block.at))
    }

    fn entry_points(&self) -> usize {
        usize::from(self.root != NONE)
    }
}
