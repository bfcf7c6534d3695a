//! The free blocks, listed by power of two. Each power is divided among doubly linked lists, one
//! per size below 1K and eight above, so that a search rarely passes over blocks that are too small.
//!
//! A hole that is only a header has no room for links; it is counted, and waits for a compaction.

use core::cmp::Ordering;

use super::buffer::{Block, Buffer, GRAIN};

const END: u32 = u32::MAX;
const NEXT: usize = GRAIN;
const PREVIOUS: usize = GRAIN + 4;

/// How many blocks of a list a quick search tries before it moves on to larger ones.
const QUICK_SEARCH: usize = 8;

const EXACT_LISTS: usize = 128;
const SUBDIVISION_BITS: u32 = 3;
const LISTS: usize = list_of(u32::MAX as usize) + 1;

pub(super) struct Holes {
    buffer: Buffer,
    heads: [u32; LISTS],
    /// Bit `n` is set if list `n` is not empty.
    occupied: [u32; LISTS.div_ceil(32)],
    pub bytes: usize,
    pub count: usize,
    /// The largest listed size and at least how many blocks have it, if known.
    largest: Option<(usize, usize)>,
}

#[inline]
const fn list_of(size: usize) -> usize {
    let grains = size / GRAIN;
    if grains < EXACT_LISTS {
        return grains;
    }
    let subdivision = (grains >> (grains.ilog2() - SUBDIVISION_BITS)) % (1 << SUBDIVISION_BITS);
    EXACT_LISTS + ((grains / EXACT_LISTS).ilog2() << SUBDIVISION_BITS) as usize + subdivision
}

#[inline]
fn tally((largest, count): (usize, usize), size: usize) -> (usize, usize) {
    match size.cmp(&largest) {
        Ordering::Less => (largest, count),
        Ordering::Equal => (largest, count + 1),
        Ordering::Greater => (size, 1),
    }
}

impl Holes {
    pub fn new(buffer: Buffer) -> Self {
        Self {
            buffer,
            heads: [END; LISTS],
            occupied: [0; LISTS.div_ceil(32)],
            bytes: 0,
            count: 0,
            largest: None,
        }
    }

    fn set_head(&mut self, list: usize, head: u32) {
        self.heads[list] = head;
        let (word, bit) = (&mut self.occupied[list / 32], list % 32);
        *word = *word & !(1 << bit) | u32::from(head != END) << bit;
    }

    /// Makes `at..end` a hole, unless it is empty.
    pub fn add(&mut self, at: usize, end: usize) {
        let size = end - at;
        if size == 0 {
            return;
        }
        self.buffer.set_block(Block::hole(at, size));
        self.bytes += size;
        self.count += 1;
        if size > GRAIN {
            let next = self.heads[list_of(size)];
            self.set_head(list_of(size), at as u32);
            self.buffer.set_word(at + NEXT, next);
            self.buffer.set_word(at + PREVIOUS, END);
            if next != END {
                self.buffer.set_word(next as usize + PREVIOUS, at as u32);
            }
            self.largest = self.largest.map(|largest| tally(largest, size));
        }
    }

    pub fn remove(&mut self, hole: Block) {
        debug_assert!(hole.free && self.buffer.block(hole.at) == hole);
        let size = hole.size();
        self.bytes -= size;
        self.count -= 1;
        if size == GRAIN {
            return;
        }
        let [next, previous] = [NEXT, PREVIOUS].map(|link| self.buffer.word(hole.at + link));
        if next != END {
            self.buffer.set_word(next as usize + PREVIOUS, previous);
        }
        if previous == END {
            self.set_head(list_of(size), next);
        } else {
            self.buffer.set_word(previous as usize + NEXT, next);
        }
        if let Some((largest, count)) = self.largest.filter(|&(largest, _)| largest == size) {
            self.largest = (count > 1).then(|| (largest, count - 1));
        }
    }

    fn list(&self, list: usize) -> impl Iterator<Item = Block> {
        let block = |at: u32| (at != END).then(|| self.buffer.block(at as usize));
        let next = move |hole: &Block| block(self.buffer.word(hole.at + NEXT));
        core::iter::successors(block(self.heads[list]), next)
    }

    /// The non-empty lists that may hold `size` bytes, smallest first.
    fn lists_for(&self, size: usize) -> impl Iterator<Item = usize> {
        let first_from = |list: usize| {
            (list / 32..self.occupied.len()).find_map(|word| {
                let bits = self.occupied[word] & !0 << list.saturating_sub(32 * word);
                (bits != 0).then(|| 32 * word + bits.trailing_zeros() as usize)
            })
        };
        let first = first_from(list_of(size));
        core::iter::successors(first, move |list| first_from(list + 1))
    }

    fn fits(&self, hole: Block, wanted: Block) -> bool {
        self.buffer.padding(hole.at, wanted.align) + wanted.size() <= hole.size()
    }

    /// A hole for `wanted` that starts below `bound`, from the first few of each list. New holes
    /// join at the front, so those that a compaction has left behind it are there.
    pub fn find_quickly(&self, wanted: Block, bound: usize) -> Option<Block> {
        self.lists_for(wanted.size()).find_map(|list| {
            let mut first_few =
                self.list(list).take(QUICK_SEARCH).take_while(|hole| hole.at < bound);
            first_few.find(|&hole| self.fits(hole, wanted))
        })
    }

    /// A hole for `wanted`, if there is any.
    pub fn find(&mut self, wanted: Block) -> Option<Block> {
        self.find_quickly(wanted, usize::MAX).or_else(|| {
            let possible = self.largest() >= wanted.size();
            let lists = self.lists_for(wanted.size()).filter(|_| possible);
            lists.flat_map(|list| self.list(list)).find(|&hole| self.fits(hole, wanted))
        })
    }

    /// Takes the room for `wanted` out of a hole, and returns where that is.
    pub fn cut(&mut self, hole: Block, wanted: Block) -> usize {
        debug_assert!(self.fits(hole, wanted));
        let at = hole.at + self.buffer.padding(hole.at, wanted.align);
        self.remove(hole);
        self.add(hole.at, at);
        self.add(at + wanted.size(), hole.end());
        at
    }

    /// The size of the largest listed hole. It walks the last list when that hole has just gone.
    pub fn largest(&mut self) -> usize {
        let largest = self.largest.unwrap_or_else(|| {
            let word = self.occupied.iter().rposition(|&bits| bits != 0).unwrap_or(0);
            let last = 32 * word + self.occupied[word].checked_ilog2().unwrap_or(0) as usize;
            // One block speaks for an exact list. A count that is too low only costs another look.
            let enough = if last < EXACT_LISTS { 1 } else { usize::MAX };
            self.list(last).take(enough).map(Block::size).fold((0, 0), tally)
        });
        self.largest.insert(largest).0
    }

    /// Whether the lists hold `expected` blocks, all free, in the right list and linked both ways.
    /// A link may have been overwritten, so it is only followed to a place below `top`.
    pub fn are_listed(&self, expected: usize, top: usize) -> bool {
        let mut count = 0;
        for (list, &head) in self.heads.iter().enumerate() {
            let (mut previous, mut link) = (END, head);
            while link != END {
                let at = link as usize;
                if !at.is_multiple_of(GRAIN) || top.saturating_sub(at) < 2 * GRAIN {
                    return false;
                }
                let hole = self.buffer.block(at);
                let belongs = hole.free && hole.len < top && list_of(hole.size()) == list;
                // The link back also rules out a cycle.
                if !belongs || self.buffer.word(at + PREVIOUS) != previous {
                    return false;
                }
                count += 1;
                (previous, link) = (link, self.buffer.word(at + NEXT));
            }
            if (self.occupied[list / 32] >> (list % 32) & 1 == 1) != (head != END) {
                return false;
            }
        }
        count == expected
    }
}
