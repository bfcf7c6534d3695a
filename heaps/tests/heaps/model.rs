//! The fit policies as the textbook gives them: one list of holes, walked from the front.

use std::cmp::Reverse;
use std::ops::Range;

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Search {
    First,
    Next,
    Best,
    Worst,
    /// Exact LIFO lists between two block sizes, and first fit by address outside them.
    Segregated(usize, usize),
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Order {
    Address,
    Lifo,
    Fifo,
}

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub search: Search,
    pub order: Order,
    pub header: usize,
    pub align: usize,
    pub min_block: usize,
    pub step: usize,
}

type Block = Range<usize>;

pub struct Model {
    rules: Rules,
    pub size: usize,
    pub holes: Vec<Block>,
    /// Next fit resumes after this address, or at this position in a LIFO or FIFO list.
    rover_address: usize,
    rover_position: Option<usize>,
}

impl Model {
    pub fn new(rules: Rules) -> Self {
        Self { rules, size: 0, holes: Vec::new(), rover_address: 0, rover_position: None }
    }

    fn block_size(&self, request: usize) -> usize {
        (request + self.rules.header).next_multiple_of(self.rules.align).max(self.rules.min_block)
    }

    /// Where the blocks end in a heap of `size` bytes. Payloads are aligned, not blocks.
    fn end_for(&self, size: usize) -> usize {
        let first = self.rules.header.next_multiple_of(self.rules.align) - self.rules.header;
        first + size.saturating_sub(first) / self.rules.align * self.rules.align
    }

    fn search(&self, size: usize) -> Option<usize> {
        let mut fitting = self.holes.iter().enumerate().filter(|(_, hole)| hole.len() >= size);
        let found = match self.rules.search {
            Search::First => fitting.next(),
            Search::Best => fitting.min_by_key(|(_, hole)| hole.len()),
            Search::Worst => fitting.min_by_key(|(_, hole)| Reverse(hole.len())),
            Search::Next => fitting.min_by_key(|&(position, hole)| match self.rules.order {
                Order::Address => hole.end <= self.rover_address,
                _ => position < self.rover_position.unwrap_or(0),
            }),
            Search::Segregated(min, max) => fitting.min_by_key(|(_, hole)| match hole.len() {
                len if len < min => (0, hole.start),
                len if len <= max => (len, 0),
                _ => (usize::MAX, hole.start),
            }),
        };
        found.map(|(position, _)| position)
    }

    fn list(&mut self, hole: Block) -> usize {
        let position = match self.rules.order {
            Order::Address => self.holes.partition_point(|other| other.start < hole.start),
            Order::Lifo => 0,
            Order::Fifo => self.holes.len(),
        };
        self.holes.insert(position, hole);
        if self.rules.order == Order::Lifo {
            self.rover_position = self.rover_position.map(|rover| rover + 1);
        }
        position
    }

    fn unlist(&mut self, position: usize) -> Block {
        self.rover_position =
            self.rover_position.map(|rover| rover - usize::from(position < rover));
        self.holes.remove(position)
    }

    fn hole_from(&self, start: usize) -> Option<usize> {
        self.holes.iter().position(|hole| hole.start == start)
    }

    fn hole_until(&self, end: usize) -> Option<usize> {
        self.holes.iter().position(|hole| hole.end == end)
    }

    fn top_start(&self) -> usize {
        let end = self.end_for(self.size);
        self.hole_until(end).map_or(end, |top| self.holes[top].start)
    }

    /// Grows until the blocks reach `wanted`, and returns the position of the top hole.
    fn grow(&mut self, wanted: usize) -> usize {
        let old_end = self.end_for(self.size);
        while self.end_for(self.size) < wanted {
            self.size += self.rules.step;
        }
        let top = self.hole_until(old_end).unwrap_or_else(|| self.list(old_end..old_end));
        self.holes[top].end = self.end_for(self.size);
        top
    }

    /// Takes the front of a hole up to `end`, or all of it, and returns how far that was.
    fn cut(&mut self, position: usize, end: usize) -> usize {
        if self.holes[position].end - end < self.rules.min_block {
            return self.unlist(position).end;
        }
        self.holes[position].start = end;
        if matches!(self.rules.search, Search::Segregated(..)) {
            let remainder = self.unlist(position);
            self.list(remainder);
        }
        end
    }

    pub fn allocate(&mut self, request: usize) -> Block {
        let size = self.block_size(request);
        let position = self.search(size).unwrap_or_else(|| self.grow(self.top_start() + size));
        let start = self.holes[position].start;
        self.rover_position = Some(position);
        self.rover_address = self.cut(position, start + size);
        start..self.rover_address
    }

    pub fn free(&mut self, mut block: Block) {
        if let Some(right) = self.hole_from(block.end) {
            block.end = self.unlist(right).end;
        }
        if let Some(left) = self.hole_until(block.start) {
            block.start = self.unlist(left).start;
        }
        if block.end == self.end_for(self.size) && block.len() >= 2 * self.rules.step {
            let mut steps = block.len() / self.rules.step;
            let rest = |steps| self.end_for(self.size - steps * self.rules.step) - block.start;
            if (1..self.rules.min_block).contains(&rest(steps)) {
                steps = (block.len() - self.rules.min_block) / self.rules.step;
            }
            self.size -= steps * self.rules.step;
            block.end = self.end_for(self.size);
        }
        if !block.is_empty() {
            self.list(block);
        }
    }

    pub fn reallocate(&mut self, block: Block, request: usize) -> Block {
        let end = block.start + self.block_size(request);
        let right = self.hole_from(block.end);
        if end <= block.end {
            if end == block.end || block.end - end < self.rules.min_block && right.is_none() {
                return block;
            }
            self.free(end..block.end);
            return block.start..end;
        }
        let room = right.filter(|&right| self.holes[right].end >= end).or_else(|| {
            let must_grow = self.search(end - block.start).is_none();
            (must_grow && block.end == self.top_start()).then(|| self.grow(end))
        });
        if let Some(room) = room {
            return block.start..self.cut(room, end);
        }
        let moved = self.allocate(request);
        self.free(block);
        moved
    }
}
