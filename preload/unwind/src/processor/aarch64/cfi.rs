//! Turns a row of `.eh_frame` into a [`Rule`], and knows the code that has no row.

use gimli::{AArch64, CfaRule, Register, RegisterRule, Vendor};

use super::Rule;
use super::rule::Base;
use crate::eh_frame::Row;
use crate::kernel;

/// It makes gimli accept the instruction that says whether the return address is signed. Every
/// address loses its signature when it is read, so the answer is not needed.
pub const VENDOR: Vendor = Vendor::AArch64;

/// The general registers, the vector registers that a call preserves, and the state of signing.
pub type Rules = [(Register, RegisterRule<usize>); 48];

/// The rule for code that is known by its instructions. A signal handler returns to two that have no
/// usable unwind information: in the vDSO, in libc, or in an emulator's page.
pub fn rule_by_instructions(return_address: usize) -> Option<Rule> {
    /// `mov x8, __NR_rt_sigreturn; svc 0`
    const SIGRETURN: u64 = 0xd400_0001_d280_1168;
    let mut code = [0; 8];
    let is_read =
        return_address.is_multiple_of(4) && kernel::copy_if_readable(return_address, &mut code);
    (is_read && u64::from_le_bytes(code) == SIGRETURN).then_some(Rule::SIGNAL)
}

pub fn rule_of(row: &Row) -> Option<Rule> {
    let saved = |register| match row.register(register) {
        None | Some(RegisterRule::SameValue | RegisterRule::Undefined) => Some(None),
        Some(RegisterRule::Offset(offset)) => Some(Some(offset)),
        Some(_) => None,
    };
    let link = row.function.cie().return_address_register();
    if row.register(link) == Some(RegisterRule::Undefined) {
        return Some(Rule::ROOT);
    }
    let (base, offset) = match *row.cfa() {
        CfaRule::RegisterAndOffset { register: AArch64::SP, offset } => (Base::Sp, offset),
        CfaRule::RegisterAndOffset { register: AArch64::X29, offset } => (Base::Bp, offset),
        _ => return None,
    };
    let saved = [saved(AArch64::X29)?, saved(link)?];
    let is_interrupted = row.pc.is_multiple_of(4);
    (link == AArch64::X30).then(|| Rule::ordinary(base, offset, saved, is_interrupted))?
}
