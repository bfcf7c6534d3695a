//! The free blocks, in one doubly linked list per power of two. A hole that is only a header has
//! no room for links; it is counted, and waits for the next compaction.

use core::cmp::Ordering;

use super::buffer::{Block, Buffer, GRAIN};

const END: u32 = u32::MAX;
const NEXT: usize = GRAIN;
const PREVIOUS: usize = GRAIN + 4;

/// How many blocks of a list a quick search tries before it moves on to larger ones.
const QUICK_SEARCH: usize = 8;

pub(super) struct Holes {
    buffer: Buffer,
    heads: [u32; 32],
    /// Bit `n` is set if list `n` is not empty.
    occupied: u32,
    pub bytes: usize,
    pub count: usize,
    /// The largest listed size and how many blocks have it, if known.
    largest: Option<(usize, usize)>,
}

#[inline]
fn list_of(size: usize) -> usize {
    size.ilog2() as usize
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
        Self { buffer, heads: [END; 32], occupied: 0, bytes: 0, count: 0, largest: None }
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
            let next = core::mem::replace(&mut self.heads[list_of(size)], at as u32);
            self.buffer.set_word(at + NEXT, next);
            self.buffer.set_word(at + PREVIOUS, END);
            if next != END {
                self.buffer.set_word(next as usize + PREVIOUS, at as u32);
            }
            self.occupied |= 1 << list_of(size);
            self.largest = self.largest.map(|largest| tally(largest, size));
        }
    }

    pub fn remove(&mut self, hole: Block) {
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
            self.heads[list_of(size)] = next;
            self.occupied &= !(u32::from(next == END) << list_of(size));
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
        let without_lowest = |&bits: &u32| Some(bits & bits.wrapping_sub(1));
        core::iter::successors(Some(self.occupied & !0 << list_of(size)), without_lowest)
            .take_while(|&bits| bits != 0)
            .map(|bits| bits.trailing_zeros() as usize)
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
        let at = hole.at + self.buffer.padding(hole.at, wanted.align);
        self.remove(hole);
        self.add(hole.at, at);
        self.add(at + wanted.size(), hole.end());
        at
    }

    /// The size of the largest listed hole. It walks the last list when that hole has just gone.
    pub fn largest(&mut self) -> usize {
        let largest = self.largest.unwrap_or_else(|| {
            let last = self.occupied.checked_ilog2().unwrap_or(0) as usize;
            self.list(last).map(Block::size).fold((0, 0), tally)
        });
        self.largest.insert(largest).0
    }

    /// Whether the lists hold `expected` blocks, all free and in the right list.
    pub fn are_listed(&self, expected: usize) -> bool {
        let all = self.lists_for(1).flat_map(|list| self.list(list).map(move |hole| (list, hole)));
        let sound = |&(list, hole): &(usize, Block)| hole.free && list_of(hole.size()) == list;
        let counted = all.take(expected + 1).try_fold(0, |n, item| sound(&item).then_some(n + 1));
        counted == Some(expected)
    }
}
