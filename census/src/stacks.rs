//! Finds threads' stacks by the descriptor that glibc puts at the top of each.
//!
//! The descriptor outlives its thread, so this also finds the stacks of threads that were never
//! joined, and those that glibc keeps for reuse.

use crate::PAGE;
use crate::list::{Run, first_in};
use crate::memory::Memory;

pub(crate) struct Stack {
    /// With its guard.
    pub run: Run,
    pub thread_pointer: u64,
}

/// The stack that ends at `end`, which is the end of a page.
pub(crate) fn ending_at(memory: &mut Memory, end: u64) -> Option<Stack> {
    const DESCRIPTOR_ALIGNMENT: usize = 16;
    let base = end.checked_sub(PAGE)?;
    let page = memory.page(base)?;
    // On x86-64 a descriptor points to itself twice.
    let address = |index: usize| base + 8 * index as u64;
    let mut places = (0..page.len() - 2).step_by(DESCRIPTOR_ALIGNMENT / 8);
    let first = places.find(|&at| page[at] == address(at) && page[at + 2] == address(at))?;
    // It holds the stack's start and length, at an offset that differs between versions.
    let limits = page[first..].windows(2).find(|pair| {
        (1..base).contains(&pair[0]) && pair[0].is_multiple_of(PAGE) && pair[1] == end - pair[0]
    })?;
    Some(Stack { run: Run::new(limits[0], end), thread_pointer: address(first) })
}

/// A stack at the start of `run`. Before Linux 6.7 it can share a mapping with what lies above.
pub(crate) fn starting(memory: &mut Memory, run: Run) -> Option<Stack> {
    /// From the deepest page that the thread has used.
    const MOST_PAGES: usize = 32;
    const USUAL_SIZES: [u64; 3] = [1 << 20, 2 << 20, 8 << 20];
    let resident = memory.resident;
    let used =
        std::iter::successors(first_in(resident, run.start), |&at| first_in(resident, at + PAGE));
    let ends = used.take(MOST_PAGES).map(|page| page + PAGE);
    let mut ends =
        ends.chain(USUAL_SIZES.map(|size| run.start + size)).filter(|&end| end < run.end);
    ends.find_map(|end| ending_at(memory, end)).filter(|stack| stack.run.start <= run.start)
}
