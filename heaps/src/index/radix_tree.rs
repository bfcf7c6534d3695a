//! A radix priority search tree (McCreight 1985).
//!
//! The bits of a block's key spell a path from the root, and the block sits somewhere on that path,
//! above all smaller blocks. So the root of each subtree is its largest block, the depth is at most
//! the number of key bits, nothing is ever rebalanced, and a node is just two links, which is all
//! that a 12-byte block can hold.

use core::hint::select_unpredictable;

use super::ranking::{Node, Ranking};
use super::{Checked, Slot};
use crate::memory::{Memory, NONE, Span};

pub(super) struct RadixTree {
    pub ranking: Ranking,
    root: usize,
    /// Every key is below `1 << bits`.
    bits: u32,
}

/// The block at `at`, or an empty one for `NONE`. To spare an unpredictable branch, `NONE` reads
/// the tag of some other block, `spare`.
#[inline(always)]
fn block_or_empty<const WIDE: bool>(memory: Memory<WIDE>, at: usize, spare: usize) -> Span {
    let size = memory.tag(select_unpredictable(at == NONE, spare, at)).size();
    Span { at, size: size & usize::from(at != NONE).wrapping_neg() }
}

#[inline(always)]
fn choose(first: bool, one: Span, other: Span) -> Span {
    let at = select_unpredictable(first, one.at, other.at);
    Span { at, size: select_unpredictable(first, one.size, other.size) }
}

#[inline]
fn children<const WIDE: bool>(memory: Memory<WIDE>, at: usize) -> [usize; 2] {
    [memory.link(at, 0), memory.link(at, 1)]
}

#[inline]
fn set_children<const WIDE: bool>(memory: Memory<WIDE>, at: usize, children: [usize; 2]) {
    memory.set_link(at, 0, children[0]);
    memory.set_link(at, 1, children[1]);
}

impl RadixTree {
    pub fn new(ranking: Ranking) -> Self {
        Self { ranking, root: NONE, bits: 0 }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.root == NONE
    }

    #[inline(always)]
    pub fn largest<const WIDE: bool>(&self, memory: Memory<WIDE>) -> usize {
        if self.is_empty() { 0 } else { memory.tag(self.root).size() }
    }

    /// The child towards which `rank` lies, from a node that decides on `bit`.
    #[inline(always)]
    fn side(&self, rank: u64, bit: u32) -> usize {
        (self.ranking.key(rank) >> bit) as usize & 1
    }

    #[inline]
    pub fn insert<const WIDE: bool>(&mut self, memory: Memory<WIDE>, mut node: Node) {
        debug_assert!(memory.is_free(node.block));
        while self.ranking.key(node.rank) >> self.bits != 0 {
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
            slot = Slot::Child(at, self.side(node.rank, bit));
            at = memory.link(at, self.side(node.rank, bit));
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

    #[inline]
    pub fn remove<const WIDE: bool>(&mut self, memory: Memory<WIDE>, node: Node) {
        let (mut slot, mut at, mut bit) = (Slot::Root, self.root, self.bits);
        while at != node.block.at {
            debug_assert!(at != NONE, "the block is not in the tree");
            bit -= 1;
            slot = Slot::Child(at, self.side(node.rank, bit));
            at = memory.link(at, self.side(node.rank, bit));
        }
        self.vacate(memory, slot, at);
    }

    /// Fills the place of the node `at` with its larger child, and that one's place likewise.
    #[inline(always)]
    fn vacate<const WIDE: bool>(&mut self, memory: Memory<WIDE>, mut slot: Slot, at: usize) {
        let mut orphans = children(memory, at);
        while orphans != [NONE; 2] {
            let [low, high] = orphans.map(|orphan| block_or_empty(memory, orphan, at));
            let (side, heir) =
                (usize::from(high.size > low.size), choose(high.size > low.size, high, low).at);
            let sibling = low.at ^ high.at ^ heir;
            orphans = children(memory, heir);
            memory.set_link(heir, 1 - side, sibling);
            slot.set(memory, &mut self.root, heir);
            slot = Slot::Child(heir, side);
        }
        slot.set(memory, &mut self.root, NONE);
    }

    /// The first block in the list with at least `size` bytes.
    #[inline]
    pub fn first<const WIDE: bool>(&self, memory: Memory<WIDE>, size: usize) -> Node {
        self.first_below(memory, Span { at: self.root, size: self.largest(memory) }, size)
    }

    /// A node's early and late child.
    #[inline(always)]
    fn children_in_order<const WIDE: bool>(&self, memory: Memory<WIDE>, at: usize) -> [Span; 2] {
        let early = self.ranking.early_side();
        let child = |side| block_or_empty(memory, memory.link(at, side), at);
        [child(early), child(1 - early)]
    }

    #[inline(always)]
    fn first_below<const WIDE: bool>(
        &self,
        memory: Memory<WIDE>,
        mut block: Span,
        size: usize,
    ) -> Node {
        let mut best = Node::ABSENT;
        while block.size >= size {
            best = best.or_earlier(self.ranking.node(memory, block), true);
            let [early, late] = self.children_in_order(memory, block.at);
            block = choose(early.size >= size, early, late);
        }
        best
    }

    /// The first block with at least `size` bytes and a rank of at least `from`.
    pub fn first_from<const WIDE: bool>(
        &self,
        memory: Memory<WIDE>,
        size: usize,
        from: u64,
    ) -> Node {
        if self.ranking.key(from) >> self.bits != 0 {
            let first = self.first(memory, size);
            return Node::ABSENT.or_earlier(first, first.rank >= from);
        }
        // The answer is on the path of `from`, or in the last subtree that branches off after it.
        let (mut best, mut later_subtree) = (Node::ABSENT, Span::default());
        let (mut block, mut bit) = (Span { at: self.root, size: self.largest(memory) }, self.bits);
        while block.size >= size {
            let node = self.ranking.node(memory, block);
            best = best.or_earlier(node, node.rank >= from);
            bit = bit.saturating_sub(1);
            let goes_early = from >> bit & 1 == 0;
            let [early, late] = self.children_in_order(memory, block.at);
            later_subtree = choose(goes_early & (late.size >= size), late, later_subtree);
            block = choose(goes_early, early, late);
        }
        best.or_earlier(self.first_below(memory, later_subtree, size), true)
    }

    pub fn audit<const WIDE: bool>(&self, checked: Checked<WIDE>, node: Node) -> Option<usize> {
        let (mut above, mut bit) = (checked.node(self.root)?, self.bits);
        while above != node.block {
            bit = bit.checked_sub(1)?;
            let below = checked.node(checked.memory.link(above.at, self.side(node.rank, bit)))?;
            above = (below.size <= above.size).then_some(below)?;
        }
        Some(checked.branches(node.block.at))
    }
}
