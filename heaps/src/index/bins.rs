//! An array of LIFO lists, with two levels of bitmaps that find a non-empty one in constant time.

use super::Checked;
use crate::memory::{Memory, NONE};

const NEXT: usize = 0;
const PREVIOUS: usize = 1;

/// `64 * GROUPS` doubly linked lists. The first block's `PREVIOUS` means nothing, so taking it
/// does not touch the second.
pub(crate) struct Bins<const GROUPS: usize> {
    /// Bit `g` is set if `occupied[g]` is not 0.
    occupied_groups: u32,
    /// Bit `b` of entry `g` is set if `heads[g][b]` is not `NONE`.
    occupied: [u64; GROUPS],
    heads: [[usize; 64]; GROUPS],
}

impl<const GROUPS: usize> Bins<GROUPS> {
    pub const COUNT: usize = 64 * GROUPS;

    pub const EMPTY: Self =
        Self { occupied_groups: 0, occupied: [0; GROUPS], heads: [[NONE; 64]; GROUPS] };

    #[inline(always)]
    pub fn head(&self, bin: usize) -> usize {
        self.heads.as_flattened()[bin]
    }

    #[inline(always)]
    pub fn push<const WIDE: bool>(&mut self, memory: Memory<WIDE>, bin: usize, at: usize) {
        debug_assert!(!memory.tag(at).is_used() && self.head(bin) != at);
        let next = core::mem::replace(&mut self.heads.as_flattened_mut()[bin], at);
        memory.set_link(at, NEXT, next);
        // In an empty list the store goes to the new block itself, which saves a branch.
        memory.set_link(if next == NONE { at } else { next }, PREVIOUS, at);
        let group = &mut self.occupied[bin / 64];
        if *group == 0 {
            self.occupied_groups |= 1 << (bin / 64);
        }
        *group |= 1 << (bin % 64);
    }

    /// Takes the first block of a list that is not empty.
    #[inline(always)]
    pub fn pop<const WIDE: bool>(&mut self, memory: Memory<WIDE>, bin: usize) -> usize {
        let at = self.head(bin);
        debug_assert!(at != NONE);
        let next = memory.link(at, NEXT);
        self.heads.as_flattened_mut()[bin] = next;
        let group = &mut self.occupied[bin / 64];
        *group ^= u64::from(next == NONE) << (bin % 64);
        if *group == 0 {
            self.occupied_groups ^= 1 << (bin / 64);
        }
        at
    }

    #[inline(always)]
    pub fn unlink<const WIDE: bool>(&mut self, memory: Memory<WIDE>, bin: usize, at: usize) {
        if self.head(bin) == at {
            self.pop(memory, bin);
        } else {
            let next = memory.link(at, NEXT);
            let previous = memory.link(at, PREVIOUS);
            debug_assert!(memory.link(previous, NEXT) == at, "the block is not in the list");
            memory.set_link(previous, NEXT, next);
            memory.set_link(if next == NONE { at } else { next }, PREVIOUS, previous);
        }
    }

    /// The first non-empty list from `bin` on.
    #[inline(always)]
    pub fn first_from(&self, bin: usize) -> Option<usize> {
        let here = self.occupied.get(bin / 64)? >> (bin % 64);
        if here != 0 {
            return Some(bin + here.trailing_zeros() as usize);
        }
        let group = (self.occupied_groups & !1 << (bin / 64)).trailing_zeros() as usize;
        Some(64 * group + self.occupied.get(group)?.trailing_zeros() as usize)
    }

    /// The last non-empty list.
    pub fn last(&self) -> Option<usize> {
        let group = self.occupied_groups.checked_ilog2()? as usize;
        Some(64 * group + self.occupied[group].ilog2() as usize)
    }

    pub fn blocks<const WIDE: bool>(
        &self,
        memory: Memory<WIDE>,
        bin: usize,
    ) -> impl Iterator<Item = usize> {
        let some = |at| (at != NONE).then_some(at);
        core::iter::successors(some(self.head(bin)), move |&at| some(memory.link(at, NEXT)))
    }

    /// As [`FreeIndex::audit`](super::FreeIndex::audit), for a block that belongs in `bin`.
    pub fn audit<const WIDE: bool>(
        &self,
        checked: Checked<WIDE>,
        bin: usize,
        at: usize,
    ) -> Option<usize> {
        let memory = checked.memory;
        let reached = self.head(bin) == at
            || memory.link(checked.node(memory.link(at, PREVIOUS))?.at, NEXT) == at;
        let next = memory.link(at, NEXT);
        let leads_on = next == NONE || memory.link(checked.node(next)?.at, PREVIOUS) == at;
        let listed = self.first_from(bin) == Some(bin);
        (reached && leads_on && listed).then_some(usize::from(next != NONE))
    }

    pub fn entry_points(&self) -> usize {
        self.occupied.iter().map(|group| group.count_ones() as usize).sum()
    }
}
