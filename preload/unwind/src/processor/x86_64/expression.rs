//! Reduces a DWARF expression to a form that a rule can hold, once, instead of running it on
//! every walk. That covers what linkers write for the PLT, gcc for realigned stacks and glibc for
//! signal frames.

use gimli::{Encoding, EndianSlice, Expression, LittleEndian, Operation, Register, X86_64};

use super::rule::Base;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Value {
    Constant(i64),
    /// A register plus an offset.
    Sum(Base, i64),
    /// The word at a register plus an offset.
    WordAt(Base, i64),
}

impl Value {
    pub fn register(register: Register, offset: i64) -> Option<Self> {
        match register {
            X86_64::RSP => Some(Self::Sum(Base::Sp, offset)),
            X86_64::RBP => Some(Self::Sum(Base::Bp, offset)),
            _ => None,
        }
    }

    fn plus(self, other: Self) -> Option<Self> {
        use Value::{Constant, Sum};
        match (self, other) {
            (Constant(a), Constant(b)) => Some(Constant(a.wrapping_add(b))),
            (Sum(base, a), Constant(b)) | (Constant(b), Sum(base, a)) => {
                Some(Sum(base, a.wrapping_add(b)))
            }
            _ => None,
        }
    }
}

#[derive(Default)]
struct Stack {
    values: [Option<Value>; 8],
    len: usize,
}

impl Stack {
    fn push(&mut self, value: Value) -> Option<()> {
        *self.values.get_mut(self.len)? = Some(value);
        self.len += 1;
        Some(())
    }

    fn pop(&mut self) -> Option<Value> {
        self.len = self.len.checked_sub(1)?;
        *self.values.get(self.len)?
    }

    fn fold(&mut self, operator: fn(i64, i64) -> Option<i64>) -> Option<Value> {
        match (self.pop()?, self.pop()?) {
            (Value::Constant(b), Value::Constant(a)) => operator(a, b).map(Value::Constant),
            _ => None,
        }
    }
}

/// The expression's value in a frame that is at the instruction `pc`.
pub fn evaluate(
    expression: Expression<EndianSlice<LittleEndian>>,
    encoding: Encoding,
    pc: u64,
) -> Option<Value> {
    let mut stack = Stack::default();
    let mut operations = expression.operations(encoding);
    while let Some(operation) = operations.next().ok()? {
        let value = match operation {
            Operation::UnsignedConstant { value } => Value::Constant(value as i64),
            Operation::SignedConstant { value } => Value::Constant(value),
            Operation::RegisterOffset { register: X86_64::RA, offset, .. } => {
                Value::Constant(offset.wrapping_add(pc as i64))
            }
            Operation::RegisterOffset { register, offset, .. } => {
                Value::register(register, offset)?
            }
            Operation::Deref { size: 8, space: false, .. } => match stack.pop()? {
                Value::Sum(base, offset) => Value::WordAt(base, offset),
                _ => return None,
            },
            Operation::Plus => stack.pop()?.plus(stack.pop()?)?,
            Operation::PlusConstant { value } => {
                stack.pop()?.plus(Value::Constant(value as i64))?
            }
            Operation::And => stack.fold(|a, b| Some(a & b))?,
            Operation::Ge => stack.fold(|a, b| Some((a >= b).into()))?,
            Operation::Shl => stack.fold(|a, b| a.checked_shl(b.try_into().ok()?))?,
            _ => return None,
        };
        stack.push(value)?;
    }
    stack.pop()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(bytes: &[u8], pc: u64) -> Option<Value> {
        let encoding = Encoding { address_size: 8, format: gimli::Format::Dwarf32, version: 1 };
        evaluate(Expression(EndianSlice::new(bytes, LittleEndian)), encoding, pc)
    }

    #[test]
    fn a_plt_entry_has_pushed_a_word_from_its_eleventh_byte() {
        // rsp + 8 + (((rip & 15) >= 11) << 3)
        let plt = [0x77, 8, 0x80, 0, 0x3f, 0x1a, 0x3b, 0x2a, 0x33, 0x24, 0x22];
        assert_eq!(value(&plt, 0x1036), Some(Value::Sum(Base::Sp, 8)));
        assert_eq!(value(&plt, 0x103b), Some(Value::Sum(Base::Sp, 16)));
    }

    #[test]
    fn what_cannot_be_reduced_is_refused() {
        let (from_rbx, two_derefs, underflow) = ([0x73, 0], [0x77, 0, 6, 6], [0x22]);
        for bytes in [&from_rbx[..], &two_derefs, &underflow, &[0x30; 9], &[0x77], &[]] {
            assert_eq!(value(bytes, 0), None, "{bytes:x?}");
        }
    }
}
