//! How to get from a frame to its caller, in 48 bits.
//!
//! The canonical frame address (CFA) is the caller's stack pointer; the return address is the word
//! below it.
//!
//! | Bits | Meaning |
//! |---|---|
//! | 0..32 | signed offset from the base register |
//! | 32..44 | the caller's `rbp` is this many words below the CFA; 1 if it is still in the register |
//! | 44..48 | kind |

use crate::processor::{ADDRESS_BITS, Registers};
use crate::stack::{Check, Reader};

/// The most words that one rule reads.
pub const MAX_READS: usize = 3;

/// CFA = `rsp` + offset.
const FROM_SP: u64 = 0;
/// CFA = `rbp` + offset.
const FROM_BP: u64 = 1;
/// CFA = the word at `rbp` + offset, and the caller's `rbp` is at `rbp`: gcc's stack realignment.
const REALIGNED: u64 = 2;
/// The kernel saved the registers in a `ucontext_t` at `rsp`.
const SIGNAL: u64 = 3;
const ROOT: u64 = 4;
const CUT: u64 = 5;

const BP_UNCHANGED: usize = 1;
const MAX_BP_SLOT: usize = 0xfff;

/// Offsets in a `ucontext_t`.
const SIGNAL_BP: usize = 120;
pub const SIGNAL_SP: usize = 160;
const SIGNAL_IP: usize = 168;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Rule(u64);

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Base {
    Sp,
    Bp,
}

impl Rule {
    /// The frame has no caller.
    pub const ROOT: Self = Self::new(ROOT, 0, BP_UNCHANGED);
    /// The frame's caller cannot be found.
    pub const CUT: Self = Self::new(CUT, 0, BP_UNCHANGED);
    pub const SIGNAL: Self = Self::new(SIGNAL, 0, BP_UNCHANGED);
    /// The frame starts with `push rbp; mov rbp, rsp`.
    pub const FRAME_POINTER: Self = Self::new(FROM_BP, 16, 2);

    const fn new(kind: u64, offset: i32, bp_slot: usize) -> Self {
        Self(kind << 44 | (bp_slot as u64) << 32 | offset as u32 as u64)
    }

    /// `saved_bp` is an offset from the CFA. `None` if the numbers do not fit.
    pub fn ordinary(base: Base, offset: i64, saved_bp: Option<i64>) -> Option<Self> {
        let bp_slot = match saved_bp {
            None => BP_UNCHANGED,
            Some(at) => usize::try_from(at / -8)
                .ok()
                .filter(|slot| at % 8 == 0 && (2..=MAX_BP_SLOT).contains(slot))?,
        };
        let kind = if base == Base::Sp { FROM_SP } else { FROM_BP };
        Some(Self::new(kind, offset.try_into().ok()?, bp_slot))
    }

    pub fn realigned(offset: i64) -> Option<Self> {
        Some(Self::new(REALIGNED, offset.try_into().ok()?, BP_UNCHANGED))
    }

    /// Never 0.
    pub fn bits(self) -> u64 {
        self.0
    }

    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits & ((1 << ADDRESS_BITS) - 1))
    }

    #[inline]
    fn kind(self) -> u64 {
        self.0 >> 44
    }

    #[inline]
    fn offset(self) -> usize {
        self.0 as i32 as usize
    }

    #[inline]
    fn bp_slot(self) -> usize {
        (self.0 >> 32) as usize & MAX_BP_SLOT
    }

    #[inline]
    pub fn is_last(self) -> bool {
        self.kind() >= ROOT
    }

    #[inline]
    pub fn caller(self, frame: Registers, stack: &mut Reader) -> Option<Registers> {
        let caller = if self.kind() <= FROM_BP {
            let base = if self.kind() == FROM_BP { frame.bp } else { frame.sp };
            let sp = base.wrapping_add(self.offset());
            // With `BP_UNCHANGED` this reads the return address, which is cheaper than a branch.
            let saved = stack.read(sp.wrapping_sub(8 * self.bp_slot()))?;
            let bp =
                core::hint::select_unpredictable(self.bp_slot() == BP_UNCHANGED, frame.bp, saved);
            Registers { ip: stack.read(sp.wrapping_sub(8))?, sp, bp }
        } else if self.kind() == REALIGNED {
            let sp = stack.read(frame.bp.wrapping_add(self.offset()))?;
            Registers { ip: stack.read(sp.wrapping_sub(8))?, sp, bp: stack.read(frame.bp)? }
        } else {
            let mut saved = |offset| stack.read(frame.sp.wrapping_add(offset));
            // One is added so that it can be treated like a return address.
            let ip = saved(SIGNAL_IP)?.saturating_add(1);
            Registers { ip, sp: saved(SIGNAL_SP)?, bp: saved(SIGNAL_BP)? }
        };
        (caller.sp != frame.sp).then_some(caller)
    }

    /// Lists the words that led from `frame` to `caller` and that matter, with the first one read
    /// last. Returns their number, and whether the walk from `frame` depends on its `bp`.
    #[inline]
    pub fn explain(
        self,
        frame: Registers,
        caller: Registers,
        caller_needs_bp: bool,
        checks: &mut [Check; MAX_READS],
    ) -> (usize, bool) {
        let at =
            |base: usize, offset: usize, value| Check { address: base.wrapping_add(offset), value };
        let return_address = Check { address: caller.sp.wrapping_sub(8), value: caller.ip };
        if self.kind() <= FROM_BP {
            let saves_bp = self.bp_slot() != BP_UNCHANGED;
            let bp_matters = usize::from(caller_needs_bp & saves_bp);
            checks[0] = at(caller.sp, (8 * self.bp_slot()).wrapping_neg(), caller.bp);
            checks[bp_matters] = return_address;
            return (bp_matters + 1, (self.kind() == FROM_BP) | (caller_needs_bp & !saves_bp));
        }
        let (bp, ip, sp) = match self.kind() {
            REALIGNED => {
                (at(frame.bp, 0, caller.bp), return_address, at(frame.bp, self.offset(), caller.sp))
            }
            SIGNAL => (
                at(frame.sp, SIGNAL_BP, caller.bp),
                at(frame.sp, SIGNAL_IP, caller.ip.wrapping_sub(1)),
                at(frame.sp, SIGNAL_SP, caller.sp),
            ),
            _ => return (0, false),
        };
        *checks = if caller_needs_bp { [bp, ip, sp] } else { [ip, sp, sp] };
        (2 + usize::from(caller_needs_bp), self.kind() == REALIGNED)
    }
}
