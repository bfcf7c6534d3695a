//! Tells pymalloc's blocks from those that it passed on to malloc: a bit for each slab in an arena.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU64};

use super::interface::{ARENA_SIZE, SLAB_SIZE};
use crate::sys::{SignalsBlocked, memory};

const ADDRESS_BITS: u32 = 48;
/// Each leaf covers 64 GiB. Only the pages of it that are written take memory.
const LEAF_BITS: u32 = 36;
const LEAF_WORDS: usize = (1 << LEAF_BITS) / SLAB_SIZE / 64;

type Leaf = [AtomicU64; LEAF_WORDS];

static LEAVES: [AtomicPtr<Leaf>; 1 << (ADDRESS_BITS - LEAF_BITS)] =
    [const { AtomicPtr::new(std::ptr::null_mut()) }; 1 << (ADDRESS_BITS - LEAF_BITS)];

#[inline(always)]
fn bit(address: usize) -> Option<(&'static AtomicU64, u64)> {
    // SAFETY: the pointer is null or to a leaf, and leaves are never freed.
    let leaf = unsafe { LEAVES.get(address >> LEAF_BITS)?.load(Acquire).as_ref() }?;
    let slab = address / SLAB_SIZE;
    Some((&leaf[slab / 64 % LEAF_WORDS], 1 << (slab % 64)))
}

#[inline(always)]
pub fn contain(address: usize) -> bool {
    bit(address).is_some_and(|(word, bit)| word.load(Relaxed) & bit != 0)
}

/// An arena that is not aligned has one slab less.
fn slabs(arena: usize) -> impl Iterator<Item = usize> {
    (arena.next_multiple_of(SLAB_SIZE)..=arena + ARENA_SIZE - SLAB_SIZE).step_by(SLAB_SIZE)
}

fn add_leaf(address: usize) -> Option<()> {
    let place = LEAVES.get(address >> LEAF_BITS)?;
    if place.load(Acquire).is_null() {
        let _signals = SignalsBlocked::new();
        let leaf = memory::private_pages(size_of::<Leaf>(), false).ok()?.as_ptr().cast();
        // If a thread of another interpreter has set the leaf first, that leaf is used.
        let _ = place.compare_exchange(std::ptr::null_mut(), leaf, AcqRel, Acquire);
    }
    Some(())
}

/// Returns false if there was no memory to note the arena.
pub fn add(arena: usize) -> bool {
    let has_room = add_leaf(arena).and(add_leaf(arena + ARENA_SIZE - 1)).is_some();
    for (word, bit) in slabs(arena).filter(|_| has_room).filter_map(bit) {
        word.fetch_or(bit, Relaxed);
    }
    has_room
}

/// Returns whether the arena had been added.
pub fn remove(arena: usize) -> bool {
    let was_added = contain(arena + ARENA_SIZE / 2);
    for (word, bit) in slabs(arena).filter_map(bit) {
        word.fetch_and(!bit, Relaxed);
    }
    was_added
}
