//! First, next and worst fit over one list in any order.

use super::radix_tree::RadixTree;
use super::ranking::{Node, Ranking};
use super::{Checked, FreeIndex, Place};
use crate::memory::{Memory, Span};
use crate::spec::Order;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Search {
    First,
    Next,
    Worst,
}

pub(crate) struct Sequential {
    search: Search,
    tree: RadixTree,
    /// The two blocks inserted last, newest first, or absent. They stay out of the tree,
    /// because programs cut many blocks in a row from one hole and free many in a row into another.
    recent: [Node; 2],
    /// The tree's first block of at least `known_for` bytes. `usize::MAX` means nothing is known.
    known: Node,
    known_for: usize,
    /// The rank from which next fit searches.
    rover: u64,
}

impl Sequential {
    pub fn new(search: Search, order: Order) -> Self {
        let tree = RadixTree::new(Ranking::new(order));
        let recent = [Node::ABSENT; 2];
        Self { search, tree, recent, known: Node::ABSENT, known_for: usize::MAX, rover: 0 }
    }

    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.tree.is_empty() && !self.recent[0].is_present() && !self.recent[1].is_present()
    }

    /// The earliest of `found` and those recent blocks that are wanted.
    #[inline(always)]
    fn with_recent(&self, found: Node, wanted: impl Fn(Node) -> bool) -> Node {
        let [newest, older] = self.recent;
        found.or_earlier(newest, wanted(newest)).or_earlier(older, wanted(older))
    }

    /// The first block in the list with at least `size` bytes.
    #[inline(always)]
    pub(super) fn first<const WIDE: bool>(&mut self, memory: Memory<WIDE>, size: usize) -> Node {
        if size < self.known_for || (self.known.is_present() && self.known.block.size < size) {
            (self.known, self.known_for) = (self.tree.first(memory, size), size);
        }
        self.with_recent(self.known, |node| node.block.size >= size)
    }

    /// As [`FreeIndex::enlarge`], for a list in address order.
    #[inline(always)]
    pub(super) fn enlarge_newest(&mut self, block: Span, size: usize) -> bool {
        let is_newest = self.recent[0].block.at == block.at;
        if is_newest {
            let block = Span { at: block.at, size };
            self.recent[0] = Node { block, rank: block.end() as u64 };
        }
        is_newest
    }

    fn next<const WIDE: bool>(&mut self, memory: Memory<WIDE>, size: usize) -> Node {
        let wanted = |node: Node| node.block.size >= size && node.rank >= self.rover;
        let ahead = self.with_recent(self.tree.first_from(memory, size, self.rover), wanted);
        if ahead.is_present() { ahead } else { self.first(memory, size) }
    }

    #[inline(never)]
    fn make_room_for_newest<const WIDE: bool>(&mut self, memory: Memory<WIDE>) {
        let [newest, older] = self.recent;
        if older.is_present() {
            self.known = self.known.or_earlier(older, older.block.size >= self.known_for);
            self.tree.insert(memory, older);
        }
        self.recent[1] = newest;
    }

    #[inline(never)]
    fn remove_from_tree<const WIDE: bool>(&mut self, memory: Memory<WIDE>, at: usize) {
        if self.known.block.at == at {
            (self.known, self.known_for) = (Node::ABSENT, usize::MAX);
        }
        self.tree.remove(memory, self.tree.ranking.node(memory, memory.span(at)));
    }
}

impl<const WIDE: bool> FreeIndex<WIDE> for Sequential {
    #[inline(always)]
    fn insert(&mut self, memory: Memory<WIDE>, block: Span, place: Place) {
        if self.recent[0].is_present() {
            self.make_room_for_newest(memory);
        }
        self.recent[0] = self.tree.ranking.enter(memory, block, place);
    }

    #[inline(always)]
    fn remove(&mut self, memory: Memory<WIDE>, block: Span) -> Place {
        if self.recent[0].block.at == block.at {
            self.recent[0] = Node::ABSENT;
        } else if self.recent[1].block.at == block.at {
            self.recent[1] = Node::ABSENT;
        } else {
            self.remove_from_tree(memory, block.at);
        }
        Place(self.tree.ranking.node(memory, block).rank)
    }

    #[inline(always)]
    fn take(&mut self, memory: Memory<WIDE>, size: usize) -> Option<(Span, Place)> {
        let found = match self.search {
            Search::First => self.first(memory, size),
            Search::Next => self.next(memory, size),
            Search::Worst => self.first(memory, size.max(self.largest(memory))),
        };
        found.is_present().then(|| (found.block, self.remove(memory, found.block)))
    }

    fn reserve_place(&mut self) -> Place {
        self.tree.ranking.new_place()
    }

    #[inline(always)]
    fn placed(&mut self, end: usize, place: Place) {
        self.rover = self.tree.ranking.resume_at(end, place);
    }

    fn largest(&self, memory: Memory<WIDE>) -> usize {
        self.tree.largest(memory).max(self.recent[0].block.size).max(self.recent[1].block.size)
    }

    fn audit(&self, checked: Checked<WIDE>, block: Span) -> Option<usize> {
        let node = self.tree.ranking.node(checked.memory, block);
        if self.recent.contains(&node) { Some(0) } else { self.tree.audit(checked, node) }
    }

    fn entry_points(&self) -> usize {
        let recent = self.recent.iter().filter(|node| node.is_present()).count();
        recent + usize::from(!self.tree.is_empty())
    }
}
