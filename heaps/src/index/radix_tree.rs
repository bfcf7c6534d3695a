//! A radix priority search tree (McCreight 1985).
//!
//! The bits of a block's key spell a path from the root, and the block sits somewhere on that path,
//! above all smaller blocks. So the root of each subtree is its largest block, the depth is at most
//! the number of key bits, nothing is ever rebalanced, and a node is just two links, which is all
//! that a 12-byte block can hold.

use super::ranking::{Node, Ranking};
use super::{Checked, Slot};
use crate::memory::{Memory, NONE};

pub(super) struct RadixTree {
    pub ranking: Ranking,
    root: usize,
    /// Every key is below `1 << bits`.
    bits: u32,
}

fn side(key: u64, bit: u32) -> usize {
    (key >> bit) as usize & 1
}

fn size_of_node<const WIDE: bool>(memory: Memory<WIDE>, at: usize) -> usize {
    if at == NONE { 0 } else { memory.tag(at).size() }
}

fn children<const WIDE: bool>(memory: Memory<WIDE>, at: usize) -> [usize; 2] {
    [memory.link(at, 0), memory.link(at, 1)]
}

fn set_children<const WIDE: bool>(memory: Memory<WIDE>, at: usize, children: [usize; 2]) {
    memory.set_link(at, 0, children[0]);
    memory.set_link(at, 1, children[1]);
}

impl RadixTree {
    pub fn new(ranking: Ranking) -> Self {
        Self { ranking, root: NONE, bits: 0 }
    }

    pub fn is_empty(&self) -> bool {
        self.root == NONE
    }

    #[inline(always)]
    pub fn largest<const WIDE: bool>(&self, memory: Memory<WIDE>) -> usize {
        size_of_node(memory, self.root)
    }

    pub fn insert<const WIDE: bool>(&mut self, memory: Memory<WIDE>, mut node: Node) {
        while node.key >> self.bits != 0 {
            self.add_level(memory);
        }
        let (mut slot, mut at, mut bit) = (Slot::Root, self.root, self.bits);
        while at != NONE {
            let resident = memory.span(at);
            if node.block.size > resident.size {
                // The newcomer takes this place, and the resident goes on down its own path.
                set_children(memory, node.block.at, children(memory, at));
                slot.set(memory, &mut self.root, node.block.at);
                at = node.block.at;
                node = self.ranking.node(memory, resident);
            }
            bit -= 1;
            slot = Slot::Child(at, side(node.key, bit));
            at = memory.link(at, side(node.key, bit));
        }
        set_children(memory, node.block.at, [NONE; 2]);
        slot.set(memory, &mut self.root, node.block.at);
    }

    /// Doubles the range of keys. Starting narrow keeps a small heap's tree shallow.
    #[cold]
    fn add_level<const WIDE: bool>(&mut self, memory: Memory<WIDE>) {
        let largest = self.root;
        if largest != NONE {
            self.vacate(memory, Slot::Root, largest);
            set_children(memory, largest, [self.root, NONE]);
            self.root = largest;
        }
        self.bits += 1;
    }

    pub fn remove<const WIDE: bool>(&mut self, memory: Memory<WIDE>, node: Node) {
        let (mut slot, mut at, mut bit) = (Slot::Root, self.root, self.bits);
        while at != node.block.at {
            bit -= 1;
            slot = Slot::Child(at, side(node.key, bit));
            at = memory.link(at, side(node.key, bit));
        }
        self.vacate(memory, slot, at);
    }

    /// Fills the place of the node `at` with its larger child, and that one's place likewise.
    #[inline(always)]
    fn vacate<const WIDE: bool>(&mut self, memory: Memory<WIDE>, mut slot: Slot, at: usize) {
        let mut orphans = children(memory, at);
        while orphans != [NONE; 2] {
            let [low, high] = orphans;
            let side = usize::from(size_of_node(memory, high) > size_of_node(memory, low));
            let (heir, sibling) = if side == 1 { (high, low) } else { (low, high) };
            orphans = children(memory, heir);
            memory.set_link(heir, 1 - side, sibling);
            slot.set(memory, &mut self.root, heir);
            slot = Slot::Child(heir, side);
        }
        slot.set(memory, &mut self.root, NONE);
    }

    /// The first block in the list with at least `size` bytes.
    pub fn first<const WIDE: bool>(&self, memory: Memory<WIDE>, size: usize) -> Option<Node> {
        self.first_below(memory, self.root, size)
    }

    fn first_below<const WIDE: bool>(
        &self,
        memory: Memory<WIDE>,
        mut at: usize,
        size: usize,
    ) -> Option<Node> {
        let early = self.ranking.early_side();
        let mut best = None;
        while size_of_node(memory, at) >= size {
            best = self.ranking.earlier(best, Some(self.ranking.node(memory, memory.span(at))));
            let child = memory.link(at, early);
            at = if size_of_node(memory, child) >= size {
                child
            } else {
                memory.link(at, 1 - early)
            };
        }
        best
    }

    /// The first block with at least `size` bytes and a rank of at least `from`.
    pub fn first_from<const WIDE: bool>(
        &self,
        memory: Memory<WIDE>,
        size: usize,
        from: u64,
    ) -> Option<Node> {
        let (key, early) = (self.ranking.rank(from), self.ranking.early_side());
        if key >> self.bits != 0 {
            return self.first(memory, size).filter(|node| self.ranking.rank(node.key) >= from);
        }
        // The answer is on the path of `from`, or in the last subtree that branches off after it.
        let (mut best, mut later_subtree) = (None, NONE);
        let (mut at, mut bit) = (self.root, self.bits);
        while size_of_node(memory, at) >= size {
            let node = self.ranking.node(memory, memory.span(at));
            if self.ranking.rank(node.key) >= from {
                best = self.ranking.earlier(best, Some(node));
            }
            let Some(next_bit) = bit.checked_sub(1) else { break };
            bit = next_bit;
            let late_child = memory.link(at, 1 - early);
            if side(key, bit) == early && size_of_node(memory, late_child) >= size {
                later_subtree = late_child;
            }
            at = memory.link(at, side(key, bit));
        }
        self.ranking.earlier(best, self.first_below(memory, later_subtree, size))
    }

    pub fn audit<const WIDE: bool>(&self, checked: Checked<WIDE>, node: Node) -> Option<usize> {
        let (mut above, mut bit) = (checked.node(self.root)?, self.bits);
        while above != node.block {
            bit = bit.checked_sub(1)?;
            let below = checked.node(checked.memory.link(above.at, side(node.key, bit)))?;
            above = (below.size <= above.size).then_some(below)?;
        }
        Some(checked.branches(node.block.at))
    }
}
