//! Reading stack words without ever touching unmapped memory.
//!
//! The stack that a thread was born with stays mapped while the thread lives, so it is probed once.
//! Any other (a fiber's, a signal stack) can be unmapped at any time, so each walk probes it anew.

use crate::glibc;
use crate::kernel::{self, PAGE, page_of};
use crate::processor::unsigned;

/// A stack pointer this far below the known part of the stack is taken to be on another stack.
const MAX_EXTENSION: usize = 16 << 20;
/// On a stack of unknown extent, a longer step is taken to have left it.
const MAX_FOREIGN_FRAME: usize = 3 * PAGE;

/// A word that a walk read, and on which its result depends.
#[derive(Clone, Copy)]
pub struct Check {
    pub address: usize,
    pub value: usize,
}

impl Check {
    /// Finds the last check that no longer holds: its index, and the word that is there now.
    ///
    /// # Safety
    ///
    /// `checks` must be, from last to first, the reads of a repeatable walk from a frame that is
    /// live again. Stopping at the first difference then reads only what a new walk would read.
    #[inline]
    pub unsafe fn first_difference(checks: &[Check]) -> Option<(usize, usize)> {
        let differs = |index: usize, check: &Check| {
            // SAFETY: as the caller promises.
            let word = unsafe { load(check.address) };
            (word != check.value).then_some((index, word))
        };
        let (rest, fours) = checks.as_rchunks::<4>();
        for (i, four) in fours.iter().enumerate().rev() {
            for (j, check) in four.iter().enumerate().rev() {
                if let found @ Some(_) = differs(rest.len() + 4 * i + j, check) {
                    return found;
                }
            }
        }
        rest.iter().enumerate().rev().find_map(|(i, check)| differs(i, check))
    }

    /// The same for checks in groups, where only the word matters.
    ///
    /// # Safety
    ///
    /// As for [`Check::first_difference`].
    #[inline(always)]
    pub unsafe fn first_different_word(mut groups: &[[Check; 4]]) -> Option<usize> {
        while let [earlier @ .., group] = groups {
            for check in group.iter().rev() {
                // SAFETY: as the caller promises.
                let word = unsafe { load(check.address) };
                if word != check.value {
                    return Some(word);
                }
            }
            groups = earlier;
        }
        None
    }
}

/// # Safety
///
/// The address must be aligned and readable.
#[inline]
unsafe fn load(address: usize) -> usize {
    // SAFETY: as the caller promises. Volatile, because the word belongs to other code.
    unsigned(unsafe { (address as *const usize).read_volatile() })
}

/// What is known of the stack that the thread was born with.
pub struct OwnStack {
    /// All of `low..high` is readable; `high` is 0 until first needed.
    low: usize,
    high: usize,
    /// Lower addresses are on other stacks: glibc says so, or an unreadable page was found.
    floor: usize,
}

impl OwnStack {
    pub const fn new() -> Self {
        Self { low: 0, high: 0, floor: 0 }
    }

    /// A reader for one walk from the live stack pointer `sp`.
    #[inline]
    pub fn reader(&mut self, sp: usize) -> Reader {
        if self.high == 0 || (self.floor..self.low).contains(&sp) {
            self.extend_to(sp);
        }
        // The return address has just been stored below `sp`.
        let probed = page_of(sp.wrapping_sub(8));
        Reader { low: self.low, len: self.high - self.low, probed, strayed: false }
    }

    #[cold]
    fn extend_to(&mut self, sp: usize) {
        if self.high == 0 {
            let stack = glibc::own_stack();
            (self.floor, self.low) = (stack.start, page_of(stack.end));
            self.high = self.low + PAGE;
        }
        if !(self.low.saturating_sub(MAX_EXTENSION).max(self.floor)..self.low).contains(&sp) {
            return;
        }
        // Upwards, because a probe just below the main stack would make it grow.
        match (page_of(sp)..self.low).step_by(PAGE).find(|&page| !kernel::is_readable(page)) {
            Some(hole) => self.floor = hole + PAGE,
            None => self.low = page_of(sp),
        }
    }
}

pub struct Reader {
    low: usize,
    len: usize,
    /// The page that this walk last found readable.
    probed: usize,
    strayed: bool,
}

impl Reader {
    #[inline]
    pub fn is_own(&self, address: usize) -> bool {
        address.wrapping_sub(self.low) < self.len
    }

    #[inline]
    pub fn read(&mut self, address: usize) -> Option<usize> {
        let readable = address.is_multiple_of(8) && (self.is_own(address) || self.probe(address));
        // SAFETY: aligned, so within one page, and that page is readable.
        readable.then(|| unsafe { load(address) })
    }

    /// Whether a read left both the thread's own stack and the one that the walk started on.
    /// Such memory may be gone by the time the same walk is tried again.
    #[inline]
    pub fn has_strayed(&self) -> bool {
        self.strayed
    }

    #[cold]
    fn probe(&mut self, address: usize) -> bool {
        let page = page_of(address);
        let distance = page.wrapping_sub(self.probed);
        let same_stack = distance <= MAX_FOREIGN_FRAME
            && (1..=distance / PAGE).all(|n| kernel::is_readable(self.probed + n * PAGE));
        self.strayed |= !same_stack;
        let readable = same_stack || kernel::is_readable(page);
        if readable {
            self.probed = page;
        }
        readable
    }
}
