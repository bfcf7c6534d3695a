//! Finds threads' stacks by the descriptor that glibc puts at the top of each.
//!
//! The descriptor outlives its thread, so this also finds the stacks of threads that were never
//! joined, and those that glibc keeps for reuse.

use crate::list::{Run, first_in};
use crate::memory::Memory;
use crate::{page_size, processor};

pub(crate) struct Stack {
    /// With its guard.
    pub run: Run,
    pub thread_pointer: u64,
}

/// The stack that ends at `end`, which is the end of a page.
pub(crate) fn ending_at(memory: &mut Memory, end: u64) -> Option<Stack> {
    let (start, thread_pointer) = processor::stack_ending_at(memory, end)?;
    Some(Stack { run: Run::new(start, end), thread_pointer })
}

/// A stack at the start of `run`. Before Linux 6.7 it can share a mapping with what lies above.
pub(crate) fn starting(memory: &mut Memory, run: Run) -> Option<Stack> {
    /// How many resident pages to try as the stack's top, starting from the deepest.
    const MOST_PAGES: usize = 32;
    const USUAL_SIZES: [u64; 3] = [1 << 20, 2 << 20, 8 << 20];
    let resident = memory.resident;
    let used = std::iter::successors(first_in(resident, run.start), |&at| {
        first_in(resident, at + page_size())
    });
    let ends = used.take(MOST_PAGES).map(|page| page + page_size());
    let mut ends =
        ends.chain(USUAL_SIZES.map(|size| run.start + size)).filter(|&end| end < run.end);
    ends.find_map(|end| ending_at(memory, end)).filter(|stack| stack.run.start <= run.start)
}
