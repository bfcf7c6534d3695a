//! Ways to keep and search the free blocks. An index is what makes a policy.
//!
//! Each gives the answer that walking its policy's lists would, without the walk, and keeps its
//! nodes inside the free blocks themselves.

mod best_fit;
mod bins;
mod census;
mod pairing;
mod radix_tree;
mod ranking;
mod segregated;
mod sequential;
mod small_first;
mod tlsf;

pub(crate) use best_fit::BestFit;
pub(crate) use bins::Bins;
pub(crate) use census::Census;
pub(crate) use segregated::Segregated;
pub(crate) use sequential::{Search, Sequential};
pub(crate) use small_first::SmallFirst;
pub(crate) use tlsf::Tlsf;

use crate::memory::{Memory, NONE, Span};

/// Where a block stood in a LIFO or FIFO list, so that what is left of it can stand there too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Place(u64);

impl Place {
    /// Wherever the list puts a block that has just been freed.
    pub const NEW: Self = Self(0);
}

pub(crate) trait FreeIndex<const WIDE: bool> {
    /// Whether even the smallest block has room for a footer after this index's links.
    const KEEPS_FOOTERS: bool = false;

    /// Whether the heap may keep its free top out of the index for a while: see `fit::top`. The
    /// index must then implement `may_serve`, and must ignore every `Place`.
    const DETACHES_TOP: bool = false;

    /// Adds a block whose tag is already written.
    fn insert(&mut self, memory: Memory<WIDE>, block: Span, place: Place);

    /// Removes a block whose tag is still intact.
    fn remove(&mut self, memory: Memory<WIDE>, block: Span) -> Place;

    /// A shortcut for removing `block` and inserting it as newly freed, with the same start and
    /// the larger `size`. Returns false, and changes nothing, where the index has no shortcut.
    #[inline(always)]
    fn enlarge(&mut self, _block: Span, _size: usize) -> bool {
        false
    }

    /// Removes the block that the policy picks for `size` bytes. An index may leave its slower
    /// searches to `take_elsewhere`.
    fn take(&mut self, memory: Memory<WIDE>, size: usize) -> Option<(Span, Place)>;

    /// The rest of the search, to be called when `take` has found nothing.
    #[inline(always)]
    fn take_elsewhere(&mut self, _memory: Memory<WIDE>, _size: usize) -> Option<(Span, Place)> {
        None
    }

    /// False only if a search for `size` bytes is sure to find nothing.
    #[inline(always)]
    fn may_serve(&self, _size: usize) -> bool {
        true
    }

    /// The place of fresh memory that is cut up before it is ever inserted.
    fn reserve_place(&mut self) -> Place {
        Place::NEW
    }

    /// Hears that a block ending at `end` was cut from the free block that stood at `place`.
    #[inline(always)]
    fn placed(&mut self, _end: usize, _place: Place) {}

    /// The size of the largest block, or 0.
    fn largest(&self, memory: Memory<WIDE>) -> usize;

    /// The largest size for which a search succeeds.
    fn largest_findable(&self, memory: Memory<WIDE>) -> usize {
        self.largest(memory)
    }

    /// Verifies that a free block is correctly linked in, and counts the blocks it leads on to.
    /// Those counts and `entry_points` add up to the number of free blocks, unless there are strays.
    fn audit(&self, memory: Checked<WIDE>, block: Span) -> Option<usize>;

    /// The number of blocks that the index itself points to.
    fn entry_points(&self) -> usize;
}

/// Memory for an audit, which cannot trust the links that it follows.
#[derive(Clone, Copy)]
pub(crate) struct Checked<const WIDE: bool> {
    pub memory: Memory<WIDE>,
    pub blocks: Span,
    pub min_block: usize,
}

impl<const WIDE: bool> Checked<WIDE> {
    /// The free block at `at`, if a node there can be read without leaving the heap.
    fn node(self, at: usize) -> Option<Span> {
        let inside = at >= self.blocks.at && at <= self.blocks.end() - self.min_block;
        let readable = inside && at.is_multiple_of(Memory::<WIDE>::WORD);
        (readable && !self.memory.tag(at).is_used()).then(|| self.memory.span(at))
    }

    /// More steps than this along links must be a cycle.
    fn most_nodes(self) -> usize {
        self.blocks.size / self.min_block
    }

    /// How many of a node's first two links are set.
    fn branches(self, at: usize) -> usize {
        (0..2).filter(|&which| self.memory.link(at, which) != NONE).count()
    }
}

/// The log of a heap's alignment, which is a constant for wide layouts.
#[derive(Clone, Copy)]
struct AlignShift(u32);

impl AlignShift {
    #[inline(always)]
    fn get<const WIDE: bool>(self) -> u32 {
        if WIDE { 4 } else { self.0 }
    }
}

/// A link that can be redirected: a tree's root, or one of a node's two children.
#[derive(Clone, Copy)]
enum Slot {
    Root,
    Child(usize, usize),
}

impl Slot {
    #[inline(always)]
    fn set<const WIDE: bool>(self, memory: Memory<WIDE>, root: &mut usize, target: usize) {
        match self {
            Self::Root => *root = target,
            Self::Child(parent, side) => memory.set_link(parent, side, target),
        }
    }
}
