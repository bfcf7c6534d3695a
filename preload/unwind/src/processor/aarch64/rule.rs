//! How to get from a frame to its caller, in 48 bits.
//!
//! The canonical frame address (CFA) is the caller's stack pointer. A function that makes a call
//! saves its return address, x30, at any depth below it, and usually x29 in the word before.
//!
//! | Bits | Meaning |
//! |---|---|
//! | 0..20 | the CFA is this many words above the base register |
//! | 20..36 | the return address is this many words below the CFA; 0 if it is still in x30 |
//! | 36..43 | the caller's x29 is this many words below the return address, signed; 0 if it is still in the register |
//! | 43 | the frame was interrupted by a signal |
//! | 44..48 | kind |
//!
//! Only an interrupted frame can still have its return address in x30, and [`Registers`] has no
//! room for that. So in such a frame `bp` is the address where the kernel saved x29 and x30. Its
//! `ip` is odd, which tells it from every return address and so gives it a rule of its own.

use crate::processor::{ADDRESS_BITS, Registers};
use crate::stack::{Check, Reader};

/// The most words that one rule reads.
pub const MAX_READS: usize = 3;

const FROM_SP: u64 = 0;
const FROM_BP: u64 = 1;
/// x29 points to the caller's x29 and the return address, and the CFA is not known.
const RECORD: u64 = 2;
/// The kernel saved the registers in a signal frame at `sp`.
const SIGNAL: u64 = 3;
const ROOT: u64 = 4;
const CUT: u64 = 5;

const INTERRUPTED: u64 = 1 << 43;
/// Added to a stack pointer that is only a lower bound, since the callee's size was not known.
const INEXACT: usize = 4;

/// Offsets in a signal frame, which is a `siginfo_t` and then a `ucontext_t`.
const SIGNAL_X29: usize = 128 + 184 + 8 * 29;
const SIGNAL_SP: usize = SIGNAL_X29 + 16;
const SIGNAL_IP: usize = SIGNAL_SP + 8;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Rule(u64);

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Base {
    Sp,
    Bp,
}

/// Where a caller's values are.
struct Places {
    ip: usize,
    /// `None` if it is the frame's own `bp`.
    bp: Option<usize>,
}

impl Rule {
    /// The frame has no caller.
    pub const ROOT: Self = Self(ROOT << 44);
    /// The frame's caller cannot be found.
    pub const CUT: Self = Self(CUT << 44);
    pub const SIGNAL: Self = Self(SIGNAL << 44);
    /// The frame has a record, as the ABI asks, but nothing is known of its size.
    pub const FRAME_POINTER: Self = Self(RECORD << 44);

    /// The saved registers are at offsets from the CFA. `None` if the numbers do not fit.
    pub fn ordinary(
        base: Base,
        offset: i64,
        [saved_bp, saved_ip]: [Option<i64>; 2],
        is_interrupted: bool,
    ) -> Option<Self> {
        let words = |bytes: i64, range: core::ops::Range<i64>| {
            (bytes % 8 == 0 && range.contains(&(bytes / 8))).then_some((bytes / 8) as u64)
        };
        let ip_slot = match saved_ip {
            Some(at) => words(at.checked_neg()?, 1..1 << 16)?,
            None => is_interrupted.then_some(0)?,
        };
        let bp_slot = match saved_bp {
            Some(at) => {
                words(saved_ip.unwrap_or(0).checked_sub(at)?, -64..64).filter(|&it| it != 0)?
            }
            None => 0,
        };
        let kind = if base == Base::Sp { FROM_SP } else { FROM_BP };
        let flag = if is_interrupted { INTERRUPTED } else { 0 };
        let size = words(offset, 0..1 << 20)?;
        Some(Self(kind << 44 | flag | (bp_slot & 0x7f) << 36 | ip_slot << 20 | size))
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
        8 * (self.0 as usize & 0xf_ffff)
    }

    #[inline]
    fn is_interrupted(self) -> bool {
        self.0 & INTERRUPTED != 0
    }

    #[inline]
    pub fn is_last(self) -> bool {
        self.kind() >= ROOT
    }

    #[inline]
    fn places(self, frame: Registers, cfa: usize) -> Places {
        let ip_depth = 8 * ((self.0 >> 20) as usize & 0xffff);
        let bp_depth = 8 * ((self.0 << 21) as isize >> 57);
        let saved_ip = cfa.wrapping_sub(ip_depth);
        Places {
            ip: if ip_depth == 0 { frame.bp.wrapping_add(8) } else { saved_ip },
            bp: match bp_depth {
                0 => self.is_interrupted().then_some(frame.bp),
                _ => Some(saved_ip.wrapping_add_signed(-bp_depth)),
            },
        }
    }

    #[inline]
    pub fn caller(self, frame: Registers, stack: &mut Reader) -> Option<Registers> {
        let sp = match self.kind() {
            FROM_SP if frame.sp & INEXACT != 0 => self.above_record(frame)?,
            FROM_SP => frame.sp.wrapping_add(self.offset()),
            FROM_BP if self.is_interrupted() => stack.read(frame.bp)?.wrapping_add(self.offset()),
            FROM_BP => frame.bp.wrapping_add(self.offset()),
            _ => return self.unusual_caller(frame, stack),
        };
        let places = self.places(frame, sp);
        let ip = stack.read(places.ip)?;
        let bp = places.bp.map_or(Some(frame.bp), |at| stack.read(at))?;
        // An odd address would pass for an interrupted frame's.
        (ip % 4 == 0 && (sp != frame.sp || self.is_interrupted())).then_some(Registers {
            ip,
            sp,
            bp,
        })
    }

    /// The CFA, from the place of the frame's record, if it has one.
    fn above_record(self, frame: Registers) -> Option<usize> {
        let Places { ip, bp } = self.places(frame, 0);
        let record = bp.filter(|&bp| bp.wrapping_add(8) == ip && frame.bp >= frame.sp - INEXACT)?;
        Some(frame.bp.wrapping_sub(record))
    }

    fn unusual_caller(self, frame: Registers, stack: &mut Reader) -> Option<Registers> {
        if self.kind() == RECORD {
            let record = if frame.ip % 2 == 1 { stack.read(frame.bp)? } else { frame.bp };
            let (bp, ip) = (stack.read(record)?, stack.read(record.wrapping_add(8))?);
            let sp = record.wrapping_add(16 + INEXACT);
            return (sp > frame.sp && ip % 4 == 0).then_some(Registers { ip, sp, bp });
        }
        let at = |offset| frame.sp.wrapping_add(offset);
        // One is added so that it can be treated like a return address.
        let ip = stack.read(at(SIGNAL_IP))?.saturating_add(1);
        let sp = stack.read(at(SIGNAL_SP))?;
        (sp != frame.sp && ip % 4 == 1).then_some(Registers { ip, sp, bp: at(SIGNAL_X29) })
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
        let is_interrupted = frame.ip % 2 == 1;
        let (places, base) = match self.kind() {
            FROM_SP => (self.places(frame, caller.sp), None),
            FROM_BP => (self.places(frame, caller.sp), Some(caller.sp.wrapping_sub(self.offset()))),
            RECORD => {
                let record = caller.sp.wrapping_sub(16 + INEXACT);
                (Places { ip: record.wrapping_add(8), bp: Some(record) }, Some(record))
            }
            SIGNAL => {
                let at = |offset, value| Check { address: frame.sp.wrapping_add(offset), value };
                checks[0] = at(SIGNAL_SP, caller.sp);
                checks[1] = at(SIGNAL_IP, caller.ip.wrapping_sub(1));
                return (2, false);
            }
            _ => return (0, false),
        };
        let reads = [
            places
                .bp
                .filter(|_| caller_needs_bp)
                .map(|address| Check { address, value: caller.bp }),
            Some(Check { address: places.ip, value: caller.ip }),
            base.filter(|_| is_interrupted).map(|value| Check { address: frame.bp, value }),
        ];
        let count = checks.iter_mut().zip(reads.into_iter().flatten()).map(|(to, it)| *to = it);
        let keeps_bp = caller_needs_bp && places.bp.is_none();
        (count.count(), base.is_some() || is_interrupted || keeps_bp || frame.sp & INEXACT != 0)
    }
}
