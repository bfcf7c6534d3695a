//! The thread-local variables are at the top of a stack. The descriptor lies below them, and the
//! thread pointer is its end.

use crate::PIECE;
use crate::memory::Memory;

/// The stacks of a program with more thread-local bytes than this are not found.
const DEEPEST: u64 = 256 << 10;

/// The start of the stack that ends at `end`, and its thread pointer.
pub(crate) fn stack_ending_at(memory: &mut Memory, end: u64) -> Option<(u64, u64)> {
    let mut bases = (1..=DEEPEST / PIECE).map_while(|pieces| end.checked_sub(pieces * PIECE));
    let limits = bases.find_map(|base| {
        // The two words may lie in different pieces.
        let next = memory.word(base + PIECE).filter(|_| base + PIECE < end).unwrap_or(0);
        let words = memory.piece(base)?;
        let last = words.len() - 1;
        let index = super::find_limits(words, base, end)
            .or_else(|| super::find_limits(&[words[last], next], base, end).map(|_| last))?;
        Some(base + 8 * index as u64)
    })?;
    let start = memory.word(limits)?;
    Some((start, thread_pointer(memory, limits, end)?))
}

/// The descriptor's length differs between versions. The word at the thread pointer points into
/// the thread's table of modules: two words before is its capacity, and two words after is the
/// address of the first module's variables.
fn thread_pointer(memory: &mut Memory, limits: u64, end: u64) -> Option<u64> {
    const LONGEST_REST: u64 = 2048;
    let mut places = (limits.next_multiple_of(16)..end.min(limits + LONGEST_REST)).step_by(16);
    places.find(|&at| {
        let Some(table) = memory.word(at).filter(|&table| table >= PIECE) else { return false };
        let capacity = memory.word(table - 16).is_some_and(|it| (1..1 << 16).contains(&it));
        capacity && memory.field(table, 16).is_some_and(|first| (at + 16..end).contains(&first))
    })
}
