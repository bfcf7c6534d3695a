//! Every stack seen so far, as a tree rooted at the outermost frames. Read without the lock.
//!
//! New frames come in chains, so most are numbered right after their parent and are found there.
//! Only the others are in the hash index, which keeps it small and saves most cache misses.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU32, AtomicU64};

use crate::code::Place;
use crate::modules::Modules;
use crate::storage::{Chunks, Slots, Zeroable, discard, scatter};
use crate::{FIRST_FRAME, Host};

/// Bounds the trie's memory, at about a gigabyte. Later new stacks have no frames.
const MAX_FRAMES: u32 = (1 << 26) - 1024;

struct Node {
    /// Written last, so 0 means that the node is not there yet.
    parent_plus_one: AtomicU32,
    /// In halves, to make the node 12 bytes.
    place: [AtomicU32; 2],
}

// SAFETY: three integers.
unsafe impl Zeroable for Node {}

pub struct Trie {
    nodes: Chunks<Node>,
    /// Each slot is a node's hash above its id, or 0. At most half full.
    index: Slots<AtomicU64>,
    frames: AtomicU32,
    indexed: AtomicU32,
}

impl Trie {
    pub const fn new() -> Self {
        Self {
            nodes: Chunks::new(),
            index: Slots::new(),
            frames: AtomicU32::new(0),
            indexed: AtomicU32::new(0),
        }
    }

    /// The frame that `parent` called and that is now at `place`.
    #[inline]
    pub fn find(&self, parent: u32, place: Place) -> Option<u32> {
        if self.is(parent + 1, parent, place) {
            return Some(parent + 1);
        }
        let (index, hash) = (self.index.get(), hash(parent, place));
        let mut at = home(index, hash);
        loop {
            let slot = index.get(at)?.load(Acquire);
            if slot == 0 {
                return None;
            }
            if (slot >> 32) as u32 == hash && self.is(slot as u32, parent, place) {
                return Some(slot as u32);
            }
            at = (at + 1) & (index.len() - 1);
        }
    }

    /// Defines a frame that [`Self::find`] does not find. Only under the lock.
    pub fn add<H: Host>(&self, modules: &Modules, parent: u32, place: Place) -> Option<u32> {
        let frames = Some(self.frames.load(Relaxed)).filter(|&frames| frames < MAX_FRAMES)?;
        let id = FIRST_FRAME + frames;
        let node = self.nodes.get_or_map::<H>(id)?;
        let needs_index = id != parent + 1;
        if needs_index {
            self.reserve_slot::<H>()?;
        }

        let address = place.address().wrapping_sub(modules.bias(place.module()));
        H::define_frame(parent, place.module(), address as u64);
        self.frames.store(frames + 1, Relaxed);

        node.place[0].store(place.bits() as u32, Relaxed);
        node.place[1].store((place.bits() >> 32) as u32, Relaxed);
        node.parent_plus_one.store(parent + 1, Release);
        if needs_index {
            insert(self.index.get(), u64::from(hash(parent, place)) << 32 | u64::from(id));
        }
        Some(id)
    }

    #[inline]
    fn is(&self, id: u32, parent: u32, place: Place) -> bool {
        self.nodes.get(id).is_some_and(|node| {
            node.parent_plus_one.load(Acquire) == parent + 1
                && node.place[0].load(Relaxed) == place.bits() as u32
                && node.place[1].load(Relaxed) == (place.bits() >> 32) as u32
        })
    }

    fn reserve_slot<H: Host>(&self) -> Option<()> {
        let (indexed, index) = (self.indexed.load(Relaxed), self.index.get());
        if indexed as usize * 2 >= index.len() {
            self.index.double::<H>(|old, new| {
                let slots = old.iter().map(|slot| slot.load(Relaxed));
                slots.filter(|&slot| slot != 0).for_each(|slot| insert(new, slot));
            })?;
            discard(index);
        }
        self.indexed.store(indexed + 1, Relaxed);
        Some(())
    }
}

#[inline]
fn hash(parent: u32, place: Place) -> u32 {
    (scatter(place.bits() ^ u64::from(parent).rotate_left(24)) >> 32) as u32
}

/// Uses the hash's high bits, so that doubling the index reads and writes it in order.
#[inline]
fn home(index: &[AtomicU64], hash: u32) -> usize {
    (hash as usize * index.len()) >> 32
}

fn insert(index: &[AtomicU64], slot: u64) {
    let mut at = home(index, (slot >> 32) as u32);
    while let Some(candidate) = index.get(at) {
        if candidate.load(Relaxed) == 0 {
            return candidate.store(slot, Release);
        }
        at = (at + 1) & (index.len() - 1);
    }
}
