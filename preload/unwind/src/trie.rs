//! Every stack seen so far, as a tree rooted at the outermost frames. Read without the lock.
//!
//! A frame's children form a binary search tree, steered by the bits of a hash so that it needs no
//! balancing. Frames that are defined together are used together, and here they lie together: with
//! millions of frames, a hash table would cost a cache miss for every search.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::code::Place;
use crate::modules::Modules;
use crate::storage::{Chunks, Zeroable, scatter};
use crate::{FIRST_FRAME, Host};

/// Bounds the trie's memory, at 1.25 GiB. Later new stacks have no frames.
const MAX_FRAMES: u32 = (1 << 26) - 1024;

/// A frame's id, or 0. Set once, after that frame is defined.
type Link = AtomicU32;

struct Node {
    /// In halves, to make the node 20 bytes.
    place: [AtomicU32; 2],
    first_child: Link,
    siblings: [Link; 2],
}

// SAFETY: only integers.
unsafe impl Zeroable for Node {}

pub struct Trie {
    /// By id. The three kinds of root have nodes too.
    nodes: Chunks<Node>,
    frames: AtomicU32,
}

impl Trie {
    pub const fn new() -> Self {
        Self { nodes: Chunks::new(), frames: AtomicU32::new(0) }
    }

    /// A position at the frame or root `id`. `None` until the first frame is added.
    #[inline]
    pub fn cursor(&self, id: u32) -> Option<Cursor<'_>> {
        let (node, following) = self.nodes.run_from(id)?.split_first()?;
        Some(Cursor { trie: self, id, node, following })
    }

    /// Only under the lock.
    pub fn writing_cursor<H: Host>(&self, id: u32) -> Option<Cursor<'_>> {
        self.nodes.get_or_map::<H>(id)?;
        self.cursor(id)
    }
}

pub struct Cursor<'a> {
    trie: &'a Trie,
    id: u32,
    node: &'a Node,
    /// The nodes with the next few ids.
    following: &'a [Node],
}

impl<'a> Cursor<'a> {
    /// Moves to the child at `place`, if there is one, and returns its id.
    #[inline]
    pub fn descend(&mut self, place: Place) -> Option<u32> {
        self.descend_or_find_vacancy(place).ok()
    }

    #[inline]
    fn descend_or_find_vacancy(&mut self, place: Place) -> Result<u32, &'a Link> {
        let mut link = &self.node.first_child;
        let mut turns = scatter(place.bits());
        loop {
            let id = link.load(Acquire);
            let next = match self.following.split_first() {
                _ if id == 0 => return Err(link),
                // Frames are defined in chains. This branch lets the processor run down one
                // without waiting for each link.
                Some((node, following)) if id == self.id + 1 => {
                    Self { id, node, following, ..*self }
                }
                _ => self.trie.cursor(id).ok_or(link)?,
            };
            let node = next.node;
            if node.place.each_ref().map(|half| half.load(Relaxed)) == halves(place) {
                *self = next;
                return Ok(id);
            }
            link = &node.siblings[(turns >> 63) as usize];
            turns <<= 1;
        }
    }

    /// Like [`Self::descend`], but defines a child that is missing. Only under the lock.
    #[inline]
    pub fn descend_or_add<H: Host>(&mut self, modules: &Modules, place: Place) -> Option<u32> {
        let vacancy = match self.descend_or_find_vacancy(place) {
            Ok(id) => return Some(id),
            Err(vacancy) => vacancy,
        };
        let frames = Some(self.trie.frames.load(Relaxed)).filter(|&frames| frames < MAX_FRAMES)?;
        let id = FIRST_FRAME + frames;
        let child = self.trie.writing_cursor::<H>(id)?;

        let address = place.address().wrapping_sub(modules.bias(place.module()));
        H::define_frame(self.id, place.module(), address as u64);
        self.trie.frames.store(frames + 1, Relaxed);

        for (half, value) in child.node.place.iter().zip(halves(place)) {
            half.store(value, Relaxed);
        }
        vacancy.store(id, Release);
        *self = child;
        Some(id)
    }
}

#[inline]
fn halves(place: Place) -> [u32; 2] {
    [place.bits() as u32, (place.bits() >> 32) as u32]
}
