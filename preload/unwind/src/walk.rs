//! The walk from frame to caller, until it meets the thread's trail or the stack ends.

use crate::code::Code;
use crate::kernel::page_of;
use crate::processor::{Registers, Rule, USER_ADDRESS_BITS};
use crate::stack::Reader;
use crate::trail::{Frames, Step};
use crate::{CUT, Host, ROOT, TRUNCATED};

/// Frames walked beyond the depth limit, so that the trail still serves after a few returns.
const SLACK: usize = 24;
const LARGEST_GUESSED_FRAME: usize = 1 << 20;

pub struct Walked {
    /// Whether finding the same words again is proof of the same stack, and is safe to try.
    /// Not so if the walk ended in generated code or unreadable memory, which may change.
    pub repeatable: bool,
}

pub enum Stopped {
    OutOfRoom,
    Declined,
}

/// Makes the trail hold the stack at `from`, or more than `depth` frames of it.
///
/// # Safety
///
/// `from` must be a live frame of the thread that made the trail.
#[inline]
pub unsafe fn walk<H: Host>(
    code: &Code,
    trail: &mut Frames,
    stack: &mut Reader,
    from: Registers,
    depth: usize,
) -> Result<Walked, Stopped> {
    let mut registers = from;
    let mut highest = trail.top();
    let mut count = 0;
    let (end, repeatable) = loop {
        if registers.ip.wrapping_sub(1) >> USER_ADDRESS_BITS != 0 {
            break end_at_bad_address(trail.steps.get(..count), registers, stack);
        }
        if let Some(level) = trail.level_of(registers, highest) {
            // SAFETY: the walk has come to these registers from a live frame.
            match unsafe { trail.confirm(level, count, depth) } {
                Ok(()) => {
                    trail.extend(level, count).ok_or(Stopped::OutOfRoom)?;
                    return Ok(Walked { repeatable: true });
                }
                Err(unaffected) => highest = unaffected,
            }
        }

        let (place, rule) = code.look_up::<H>(registers.ip).ok_or(Stopped::Declined)?;
        let step = trail.steps.get_mut(count).ok_or(Stopped::OutOfRoom)?;
        *step = Step { place, sp: registers.sp, bp: registers.bp, rule };
        count += 1;
        if rule.is_last() {
            break (if rule == Rule::ROOT { ROOT } else { CUT }, place.module() != 0);
        }
        // Code that keeps no frame pointer may leave one there that leads into the heap.
        if registers.bp.wrapping_sub(registers.sp) > LARGEST_GUESSED_FRAME
            && rule == Rule::FRAME_POINTER
            && H::trusts_frame_pointers()
        {
            break (CUT, false);
        }
        match rule.caller(registers, stack) {
            Some(caller) if count < depth + SLACK => registers = caller,
            _ => break (CUT, false),
        }
    };

    // Trouble well beyond the depth limit has no bearing on the frames that are kept.
    let out_of_sight = !repeatable && count > depth + 1;
    if out_of_sight {
        // The frame that gave the trouble is dropped, and its callee ends the trail.
        count -= 1;
        trail.steps.get_mut(count - 1).ok_or(Stopped::OutOfRoom)?.rule = Rule::CUT;
    }
    trail.restart(if out_of_sight { TRUNCATED } else { end }, registers.sp);
    trail.extend(0, count).ok_or(Stopped::OutOfRoom)?;
    Ok(Walked { repeatable: repeatable || out_of_sight })
}

/// How a stack ends whose next return address cannot be one, and whether that is repeatable.
#[cold]
fn end_at_bad_address(steps: Option<&[Step]>, beyond: Registers, stack: &Reader) -> (u32, bool) {
    match steps.and_then(<[Step]>::last) {
        // Fiber libraries end their stacks with a zero. But a zero on another page may
        // be past the top of the fiber's stack, in memory that can be unmapped.
        Some(last) if beyond.ip == 0 => {
            let (previous, zero) = (last.sp.wrapping_sub(8), beyond.sp.wrapping_sub(8));
            (ROOT, stack.is_own(zero) || page_of(zero) == page_of(previous))
        }
        _ => (CUT, false),
    }
}
