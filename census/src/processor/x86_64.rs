//! The descriptor is at the very top of a stack, and the thread pointer is its address.

use crate::PIECE;
use crate::memory::Memory;

/// The start of the stack that ends at `end`, and its thread pointer.
pub(crate) fn stack_ending_at(memory: &mut Memory, end: u64) -> Option<(u64, u64)> {
    const DESCRIPTOR_ALIGNMENT: usize = 16;
    let base = end.checked_sub(PIECE)?;
    let words = memory.piece(base)?;
    // A descriptor points to itself twice.
    let address = |index: usize| base + 8 * index as u64;
    let mut places = (0..words.len() - 2).step_by(DESCRIPTOR_ALIGNMENT / 8);
    let first = places.find(|&at| words[at] == address(at) && words[at + 2] == address(at))?;
    let limits = first + super::find_limits(&words[first..], base, end)?;
    Some((words[limits], address(first)))
}
