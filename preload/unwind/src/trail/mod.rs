//! The frames of a thread's previous walk. The next one usually shares all but the innermost few.

mod identify;

use crate::code::Place;
use crate::processor::{MAX_READS, Registers, Rule};
use crate::stack::Check;
use crate::storage::Pages;
use crate::{Host, TRUNCATED};

/// A frame that a walk has passed.
#[derive(Clone, Copy)]
pub struct Step {
    pub place: Place,
    pub sp: usize,
    pub bp: usize,
    pub rule: Rule,
}

#[derive(Clone, Copy)]
struct Frame {
    place: Place,
    sp: usize,
    bp: usize,
    /// The id of the stack that ends here, if this level is within `Levels::named`.
    id: u32,
    /// How many checks lead from this frame to the outermost one.
    checks: u16,
    /// Whether that way depends on `bp`. In most code it is an ordinary register.
    needs_bp: bool,
}

/// All that decides a stack's id, besides `ip` and `sp`.
pub struct Evidence<'a> {
    pub checks: &'a [Check],
    pub needs_bp: bool,
}

const HINTS_PER_LEVEL: usize = 8;
const BYTES_PER_LEVEL: usize = size_of::<Step>()
    + size_of::<Frame>()
    + MAX_READS * size_of::<Check>()
    + HINTS_PER_LEVEL * size_of::<u16>();
const _: () = assert!(BYTES_PER_LEVEL.is_power_of_two());

/// Level 0 stands for what is beyond the outermost frame, which is at level 1.
struct Levels {
    /// The innermost frame's level.
    top: usize,
    /// Frames up to this level have their ids.
    named: usize,
    /// `ROOT`, `CUT`, or `TRUNCATED` if the walk stopped before the stack did.
    end: u32,
}

pub struct Trail {
    pages: Pages,
    levels: Levels,
}

impl Trail {
    pub const fn new() -> Self {
        Self { pages: Pages::new(), levels: Levels { top: 0, named: 0, end: 0 } }
    }

    pub fn clear(&mut self) {
        self.levels.top = 0;
    }

    pub fn grow<H: Host>(&mut self) -> Option<()> {
        self.clear();
        self.pages.double::<H>()
    }

    #[inline]
    pub fn open(&mut self) -> Frames<'_> {
        let n = self.pages.bytes() / BYTES_PER_LEVEL;
        let frames = n * size_of::<Step>();
        let checks = frames + n * size_of::<Frame>();
        let hints = checks + n * MAX_READS * size_of::<Check>();
        // SAFETY: the parts follow each other and fill the pages, and start as valid zeros.
        unsafe {
            Frames {
                steps: self.pages.part(0, n),
                frames: self.pages.part(frames, n),
                checks: self.pages.part(checks, n * MAX_READS),
                hints: self.pages.part(hints, n * HINTS_PER_LEVEL),
                levels: &mut self.levels,
            }
        }
    }
}

/// A trail in use.
pub struct Frames<'a> {
    /// The walk in progress, innermost first.
    pub steps: &'a mut [Step],
    /// By level.
    frames: &'a mut [Frame],
    /// Outermost first.
    checks: &'a mut [Check],
    /// By the low bits of a stack pointer: the level that last had it.
    hints: &'a mut [u16],
    levels: &'a mut Levels,
}

impl Frames<'_> {
    #[inline]
    pub fn top(&self) -> usize {
        self.levels.top
    }

    #[inline]
    fn hint_index(&self, sp: usize) -> usize {
        (sp >> 4) & self.hints.len().wrapping_sub(1)
    }

    /// The level, up to `highest`, at which the previous walk had these registers.
    #[inline]
    pub fn level_of(&self, registers: Registers, highest: usize) -> Option<usize> {
        let level = usize::from(*self.hints.get(self.hint_index(registers.sp))?);
        let frame = self.frames.get(level)?;
        let same = (frame.place.address() == registers.ip)
            & (frame.sp == registers.sp)
            & (!frame.needs_bp | (frame.bp == registers.bp));
        (same & (level.wrapping_sub(1) < highest)).then_some(level)
    }

    /// Checks that the trail outwards of `level` still holds, as far as a stack with `steps` more
    /// frames needs it. If not, returns the highest level that might.
    ///
    /// # Safety
    ///
    /// `level` must be from [`Self::level_of`], for the registers of a live frame.
    #[inline]
    pub unsafe fn confirm(&self, level: usize, steps: usize, depth: usize) -> Result<(), usize> {
        let top = level + steps;
        if top >= self.frames.len() || (top <= depth && self.levels.end == TRUNCATED) {
            return Err(0);
        }
        let start = self.checks_up_to(top.saturating_sub(depth).min(level));
        let checks = self.checks.get(start..self.checks_up_to(level)).ok_or(0usize)?;
        // SAFETY: only repeatable walks stay on the trail, and this one's frame is live again.
        match unsafe { Check::first_difference(checks) } {
            None => Ok(()),
            Some((index, _)) => {
                let unaffected = |&level: &usize| self.checks_up_to(level) <= start + index;
                Err((0..level).rev().find(unaffected).unwrap_or(0))
            }
        }
    }

    #[inline]
    fn checks_up_to(&self, level: usize) -> usize {
        self.frames.get(level).map_or(0, |frame| frame.checks.into())
    }

    /// Starts a new trail. `sp` is the stack pointer beyond the outermost frame.
    pub fn restart(&mut self, end: u32, sp: usize) {
        *self.levels = Levels { top: 0, named: 0, end };
        if let Some(beyond) = self.frames.first_mut() {
            *beyond = Frame { place: Place::NOWHERE, sp, bp: 0, id: 0, checks: 0, needs_bp: false };
        }
    }

    /// Replaces the frames inwards of `level` with the first `count` steps.
    #[inline]
    pub fn extend(&mut self, level: usize, count: usize) -> Option<()> {
        self.levels.top = 0;
        let mut caller = *self.frames.get(level)?;
        for (step, level) in self.steps.get(..count)?.iter().rev().zip(level + 1..) {
            let start = usize::from(caller.checks);
            let (checks, needs_bp) = step.rule.explain(
                Registers { ip: step.place.address(), sp: step.sp, bp: step.bp },
                Registers { ip: caller.place.address(), sp: caller.sp, bp: caller.bp },
                caller.needs_bp,
                self.checks.get_mut(start..)?.first_chunk_mut()?,
            );
            let checks = (start + checks) as u16;
            caller = Frame { place: step.place, sp: step.sp, bp: step.bp, id: 0, checks, needs_bp };
            *self.frames.get_mut(level)? = caller;
            *self.hints.get_mut(self.hint_index(step.sp))? = level as u16;
        }
        self.levels.top = level + count;
        self.levels.named = self.levels.named.min(level);
        Some(())
    }

    /// What the memo must find again for the innermost `depth` frames to be the same.
    #[inline]
    pub fn evidence(&self, depth: usize) -> Option<Evidence<'_>> {
        let top = self.levels.top;
        let needed = self.checks_up_to(top.saturating_sub(depth))..self.checks_up_to(top);
        Some(Evidence {
            checks: self.checks.get(needed)?,
            needs_bp: self.frames.get(top)?.needs_bp,
        })
    }
}
