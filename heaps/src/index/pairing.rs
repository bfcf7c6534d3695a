//! A pairing heap of blocks, lowest address on top (Fredman, Sedgewick, Sleator and Tarjan 1986).
//!
//! Adding takes constant time, and removal logarithmic time amortised. Blocks that nobody asks for
//! sink and are not visited again, so the cost follows the blocks in play, not the number of holes.
//! Each function takes the root and returns the new one. A root's `NEXT` and `BACK` mean nothing.

use super::Checked;
use crate::memory::{Memory, NONE};

const CHILD: usize = 0;
const NEXT: usize = 1;
/// The previous sibling, or the parent of a first child.
const BACK: usize = 2;

#[inline(always)]
fn meld(memory: Memory<true>, one: usize, other: usize) -> usize {
    debug_assert!(one != other && memory.tag(one).size() == memory.tag(other).size());
    let (parent, child) = (one.min(other), one.max(other));
    let sibling = memory.link(parent, CHILD);
    memory.set_link(child, NEXT, sibling);
    // Without a sibling this store goes to the child and is overwritten, which saves a branch.
    memory.set_link(if sibling == NONE { child } else { sibling }, BACK, child);
    memory.set_link(child, BACK, parent);
    memory.set_link(parent, CHILD, child);
    parent
}

#[inline(always)]
pub(super) fn insert(memory: Memory<true>, root: usize, at: usize) -> usize {
    memory.set_link(at, CHILD, NONE);
    if root == NONE { at } else { meld(memory, root, at) }
}

#[inline(always)]
pub(super) fn remove(memory: Memory<true>, root: usize, at: usize) -> usize {
    let child = memory.link(at, CHILD);
    let heir = if child == NONE { NONE } else { meld_siblings(memory, child) };
    if at == root {
        return heir;
    }
    let (mut back, next) = (memory.link(at, BACK), memory.link(at, NEXT));
    let mut towards = if memory.link(back, CHILD) == at { CHILD } else { NEXT };
    debug_assert!(memory.link(back, towards) == at, "the block is not in the heap");
    if heir != NONE {
        memory.set_link(back, towards, heir);
        memory.set_link(heir, BACK, back);
        (back, towards) = (heir, NEXT);
    }
    memory.set_link(back, towards, next);
    if next != NONE {
        memory.set_link(next, BACK, back);
    }
    root
}

/// Melds the root's first two children, up to `times` times. Called after the `n`th insertion with
/// `n`'s trailing zeros, it builds binomial trees, so that a million insertions in a row do not
/// leave a million children for the next removal to go through.
#[inline(never)]
pub(super) fn pair_newest(memory: Memory<true>, root: usize, times: u32) {
    for _ in 0..times {
        let first = memory.link(root, CHILD);
        if first == NONE || memory.link(first, NEXT) == NONE {
            return;
        }
        let second = memory.link(first, NEXT);
        let rest = memory.link(second, NEXT);
        memory.set_link(root, CHILD, rest);
        meld(memory, root, meld(memory, first, second));
    }
}

/// Melds in pairs from the left, then the pairs from the right.
#[inline]
fn meld_siblings(memory: Memory<true>, mut first: usize) -> usize {
    let mut pairs = NONE;
    let mut root = loop {
        let second = memory.link(first, NEXT);
        if second == NONE {
            break first;
        }
        let rest = memory.link(second, NEXT);
        let pair = meld(memory, first, second);
        if rest == NONE {
            break pair;
        }
        memory.set_link(pair, NEXT, pairs);
        (pairs, first) = (pair, rest);
    };
    while pairs != NONE {
        let rest = memory.link(pairs, NEXT);
        (root, pairs) = (meld(memory, root, pairs), rest);
    }
    root
}

/// Verifies a block's children and counts them.
pub(super) fn audit(checked: Checked<true>, at: usize) -> Option<usize> {
    let memory = checked.memory;
    let (mut back, mut child) = (at, memory.link(at, CHILD));
    for count in 0..checked.most_nodes() {
        if child == NONE {
            return Some(count);
        }
        let same_size = checked.node(child)?.size == memory.tag(at).size();
        if !same_size || child <= at || memory.link(child, BACK) != back {
            return None;
        }
        (back, child) = (child, memory.link(child, NEXT));
    }
    None
}
