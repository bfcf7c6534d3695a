//! Turns the call frame information in `.eh_frame` into a [`Rule`].

use gimli::{
    BaseAddresses, CfaRule, EhFrame, EhFrameHdr, EndianSlice, FrameDescriptionEntry, LittleEndian,
    Register, RegisterRule, UnwindContext, UnwindContextStorage, UnwindExpression, UnwindSection,
    UnwindTableRow, X86_64,
};

use super::Rule;
use super::expression::{Value, evaluate};
use super::rule::{Base, SIGNAL_SP};
use crate::elf::UnwindTables;

struct OnStack;

impl UnwindContextStorage<usize> for OnStack {
    // The general and vector registers, and the return address.
    type Rules = [(Register, RegisterRule<usize>); 34];
    type Stack = [UnwindTableRow<usize, Self>; 4];
}

type Bytes<'a> = EndianSlice<'a, LittleEndian>;

/// `None` if the tables say nothing about the address.
pub fn rule_for(tables: &UnwindTables, return_address: usize, in_libc: bool) -> Option<Rule> {
    let bases = BaseAddresses::default()
        .set_eh_frame_hdr(tables.eh_frame_hdr.as_ptr() as u64)
        .set_eh_frame(tables.eh_frame.as_ptr() as u64);
    let header = EhFrameHdr::new(tables.eh_frame_hdr, LittleEndian).parse(&bases, 8).ok()?;
    let (index, eh_frame) = (header.table()?, EhFrame::new(tables.eh_frame, LittleEndian));
    let function_at = |pc| index.fde_for_address(&eh_frame, &bases, pc, EhFrame::cie_from_offset);

    let pc = return_address as u64 - 1;
    match function_at(pc) {
        Ok(function) => Some(decode(&function, &eh_frame, &bases, pc).unwrap_or(Rule::CUT)),
        // No call in libc pushes a function's first address: `makecontext` planted it, to end a fiber.
        Err(_) => (in_libc && function_at(pc + 1).is_ok()).then_some(Rule::ROOT),
    }
}

fn decode<'a>(
    function: &FrameDescriptionEntry<Bytes<'a>>,
    eh_frame: &EhFrame<Bytes<'a>>,
    bases: &BaseAddresses,
    pc: u64,
) -> Option<Rule> {
    let mut context = UnwindContext::<usize, OnStack>::new_in();
    let row = function.unwind_info_for_address(eh_frame, bases, &mut context, pc).ok()?;
    let value_of = |expression: &UnwindExpression<usize>| {
        evaluate(expression.get(eh_frame).ok()?, function.cie().encoding(), pc)
    };

    let return_address = row.register(X86_64::RA)?;
    if return_address == RegisterRule::Undefined {
        return Some(Rule::ROOT);
    }
    let cfa = match row.cfa() {
        CfaRule::RegisterAndOffset { register, offset } => Value::register(*register, *offset)?,
        CfaRule::Expression(expression) => value_of(expression)?,
    };
    if function.is_signal_trampoline() && cfa == Value::WordAt(Base::Sp, SIGNAL_SP as i64) {
        return Some(Rule::SIGNAL);
    }
    if return_address != RegisterRule::Offset(-8) {
        return None;
    }
    match (cfa, row.register(X86_64::RBP)) {
        (
            Value::Sum(base, offset),
            None | Some(RegisterRule::SameValue | RegisterRule::Undefined),
        ) => Rule::ordinary(base, offset, None),
        (Value::Sum(base, offset), Some(RegisterRule::Offset(saved))) => {
            Rule::ordinary(base, offset, Some(saved))
        }
        (Value::WordAt(Base::Bp, offset), Some(RegisterRule::Expression(saved)))
            if value_of(&saved)? == Value::Sum(Base::Bp, 0) =>
        {
            Rule::realigned(offset)
        }
        _ => None,
    }
}
