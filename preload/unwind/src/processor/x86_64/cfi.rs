//! Turns a row of `.eh_frame` into a [`Rule`].

use gimli::{CfaRule, Register, RegisterRule, UnwindExpression, Vendor, X86_64};

use super::Rule;
use super::expression::{Value, evaluate};
use super::rule::{Base, SIGNAL_SP};
use crate::eh_frame::Row;

pub const VENDOR: Vendor = Vendor::Default;

/// The general and vector registers, and the return address.
pub type Rules = [(Register, RegisterRule<usize>); 34];

/// No code has to be known by its instructions.
pub fn rule_by_instructions(_return_address: usize) -> Option<Rule> {
    None
}

pub fn rule_of(row: &Row) -> Option<Rule> {
    let &Row { function, section, pc, .. } = row;
    let value_of = |expression: &UnwindExpression<usize>| {
        evaluate(expression.get(section).ok()?, function.cie().encoding(), pc)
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
