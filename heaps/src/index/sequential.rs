//! First, next and worst fit over one list in any order.

use super::radix_tree::RadixTree;
use super::ranking::{Node, Ranking};
use super::{Checked, FreeIndex, Place};
use crate::memory::{Memory, NONE, Span};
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
    /// The two blocks inserted last, newest first, or empty nodes. They stay out of the tree,
    /// because programs cut many blocks in a row from one hole and free many in a row into another.
    recent: [Node; 2],
    /// The tree's first block of at least `known_for` bytes. `usize::MAX` means nothing is known.
    known: Option<Node>,
    known_for: usize,
    /// The rank from which next fit searches.
    rover: u64,
}

impl Sequential {
    pub fn new(search: Search, order: Order) -> Self {
        let tree = RadixTree::new(Ranking::new(order));
        let recent = [Node::default(); 2];
        Self { search, tree, recent, known: None, known_for: usize::MAX, rover: 0 }
    }

    /// The earliest of `found` and those recent blocks that are wanted.
    #[inline(always)]
    fn with_recent(&self, found: Option<Node>, wanted: impl Fn(&Node) -> bool) -> Option<Node> {
        let ranking = &self.tree.ranking;
        let found = ranking.earlier(found, Some(self.recent[0]).filter(&wanted));
        ranking.earlier(found, Some(self.recent[1]).filter(&wanted))
    }

    #[inline(always)]
    fn first<const WIDE: bool>(&mut self, memory: Memory<WIDE>, size: usize) -> Option<Node> {
        if size < self.known_for || self.known.is_some_and(|node| node.block.size < size) {
            (self.known, self.known_for) = (self.tree.first(memory, size), size);
        }
        self.with_recent(self.known, |node| node.block.size >= size)
    }

    fn next<const WIDE: bool>(&mut self, memory: Memory<WIDE>, size: usize) -> Option<Node> {
        let ahead = self.with_recent(self.tree.first_from(memory, size, self.rover), |node| {
            node.block.size >= size && self.tree.ranking.rank(node.key) >= self.rover
        });
        ahead.or_else(|| self.first(memory, size))
    }

    fn move_to_tree<const WIDE: bool>(&mut self, memory: Memory<WIDE>, node: Node) {
        if node.block.size >= self.known_for {
            self.known = self.tree.ranking.earlier(self.known, Some(node));
        }
        self.tree.insert(memory, node);
    }
}

impl<const WIDE: bool> FreeIndex<WIDE> for Sequential {
    #[inline(always)]
    fn insert(&mut self, memory: Memory<WIDE>, block: Span, place: Place) {
        if self.recent[0].block.at != NONE {
            if self.recent[1].block.at != NONE {
                self.move_to_tree(memory, self.recent[1]);
            }
            self.recent[1] = self.recent[0];
        }
        self.recent[0] = self.tree.ranking.enter(memory, block, place);
    }

    #[inline(always)]
    fn remove(&mut self, memory: Memory<WIDE>, block: Span) -> Place {
        let node = self.tree.ranking.node(memory, block);
        if self.recent[0].block.at == block.at {
            self.recent[0].block = Span::default();
        } else if self.recent[1].block.at == block.at {
            self.recent[1].block = Span::default();
        } else {
            if self.known.is_some_and(|known| known.block.at == block.at) {
                (self.known, self.known_for) = (None, usize::MAX);
            }
            self.tree.remove(memory, node);
        }
        Place(node.key)
    }

    #[inline(always)]
    fn find(&mut self, memory: Memory<WIDE>, size: usize) -> Option<Span> {
        let found = match self.search {
            Search::First => self.first(memory, size),
            Search::Next => self.next(memory, size),
            Search::Worst => self.first(memory, size.max(self.largest(memory))),
        };
        found.map(|node| node.block)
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
        let recent = self.recent.iter().filter(|node| node.block.at != NONE).count();
        recent + usize::from(!self.tree.is_empty())
    }
}
