//! LEB128 numbers: seven bits a byte, lowest first, the top bit set on all bytes but the last.

use crate::Damage;

pub(crate) const MAX_LEN: usize = 10;

/// Maps 0, -1, 1, -2, … to 0, 1, 2, 3, …, so that small differences stay short.
#[inline]
pub(crate) fn zigzag(value: i64) -> u64 {
    ((value << 1) ^ (value >> 63)) as u64
}

#[inline]
pub(crate) fn unzigzag(value: u64) -> i64 {
    (value >> 1) as i64 ^ -((value & 1) as i64)
}

/// The bytes of a number that needs at most two, made without a branch.
#[derive(Clone, Copy)]
pub(crate) struct Short(u16);

impl Short {
    pub(crate) const ZERO: Short = Short(0);
    pub(crate) const MAX: u16 = (1 << 14) - 1;

    #[inline(always)]
    pub(crate) fn new(value: u16) -> Short {
        Short(value + (value & !0x7f) + if value > 0x7f { 0x80 } else { 0 })
    }

    #[inline(always)]
    pub(crate) fn bits(self) -> u16 {
        self.0
    }

    #[inline(always)]
    fn len(self) -> u16 {
        1 + (self.0 >> 7 & 1)
    }

    /// The bytes of both, and how many they are.
    #[inline(always)]
    pub(crate) fn followed_by(self, next: Short) -> (u32, u8) {
        let rest = u32::from(next.0);
        let rest = if self.len() == 2 { rest << 16 } else { rest << 8 };
        (u32::from(self.0) | rest, (self.len() + next.len()) as u8)
    }
}

/// Appends to a buffer that the caller has sized for the worst case.
pub(crate) struct Output<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Output<'a> {
    pub(crate) fn new(buffer: &'a mut [u8]) -> Self {
        Output { buffer, len: 0 }
    }

    /// For a loop, whose position can then stay in registers.
    #[inline(always)]
    pub(crate) fn write(&mut self, write: impl FnOnce(&mut Rest)) {
        let end = self.buffer.len();
        let mut rest = Rest(&mut self.buffer[self.len..]);
        write(&mut rest);
        self.len = end - rest.0.len();
    }

    #[inline(always)]
    pub(crate) fn number(&mut self, value: u64) {
        self.write(|rest| rest.number(value));
    }

    /// The next `len` bytes, for the caller to fill.
    #[inline(always)]
    pub(crate) fn take(&mut self, len: usize) -> &mut [u8] {
        self.len += len;
        &mut self.buffer[self.len - len..self.len]
    }

    pub(crate) fn bytes(&mut self, bytes: &[u8]) {
        self.take(bytes.len()).copy_from_slice(bytes);
    }

    pub(crate) fn room(&self) -> usize {
        self.buffer.len() - self.len
    }

    pub(crate) fn finish(self) -> &'a [u8] {
        &self.buffer[..self.len]
    }
}

/// The part of an [`Output`] that is still free.
pub(crate) struct Rest<'a>(&'a mut [u8]);

impl Rest<'_> {
    /// The first `len` of `bytes`. There must be room for them all.
    #[inline(always)]
    pub(crate) fn first_of<const N: usize>(&mut self, bytes: [u8; N], len: usize) {
        let rest = std::mem::take(&mut self.0);
        rest[..N].copy_from_slice(&bytes);
        self.0 = &mut rest[len..];
    }

    #[inline(always)]
    pub(crate) fn number(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.first_of([value as u8 | 0x80], 1);
            value >>= 7;
        }
        self.first_of([value as u8], 1);
    }

    /// Faster where numbers of one byte and of two are mixed.
    #[inline(always)]
    pub(crate) fn unpredictable_number(&mut self, value: u64) {
        if value > Short::MAX.into() {
            return self.number(value);
        }
        let short = Short::new(value as u16);
        self.first_of(short.0.to_le_bytes(), short.len().into());
    }
}

#[derive(Clone)]
pub(crate) struct Input<'a>(pub &'a [u8]);

const SHORT: Damage = Damage("the data ends too soon");

impl<'a> Input<'a> {
    #[inline(always)]
    pub(crate) fn byte(&mut self) -> Result<u8, Damage> {
        let (&byte, rest) = self.0.split_first().ok_or(SHORT)?;
        self.0 = rest;
        Ok(byte)
    }

    #[inline(always)]
    pub(crate) fn number(&mut self) -> Result<u64, Damage> {
        match *self.0 {
            // Numbers of one byte and of two come in no order, so no branch tells them apart.
            [first, second, ..] if first & second < 0x80 => {
                let is_long = first >> 7;
                self.0 = &self.0[1 + usize::from(is_long)..];
                Ok(u64::from(first & 0x7f) | u64::from(second * is_long) << 7)
            }
            _ => {
                let (value, rest) = any_number(self.clone())?;
                *self = rest;
                Ok(value)
            }
        }
    }

    #[inline(always)]
    pub(crate) fn two_numbers(&mut self) -> Result<(u64, u64), Damage> {
        match *self.0 {
            [first, second, ref rest @ ..] if (first | second) < 0x80 => {
                self.0 = rest;
                Ok((first.into(), second.into()))
            }
            _ => Ok((self.number()?, self.number()?)),
        }
    }

    /// A little-endian number of up to eight bytes.
    #[inline(always)]
    pub(crate) fn low_bytes(&mut self, len: usize) -> Result<u64, Damage> {
        let (bytes, rest) = self.0.split_at_checked(len).ok_or(SHORT)?;
        let value = match self.0.first_chunk() {
            Some(word) => u64::from_le_bytes(*word) & u64::MAX >> (64 - 8 * len),
            None => bytes.iter().rfold(0, |value, &byte| value << 8 | u64::from(byte)),
        };
        self.0 = rest;
        Ok(value)
    }

    /// A length, and then that many bytes.
    pub(crate) fn counted(&mut self) -> Result<&'a [u8], Damage> {
        let len = usize::try_from(self.number()?).map_err(|_| SHORT)?;
        let (bytes, rest) = self.0.split_at_checked(len).ok_or(SHORT)?;
        self.0 = rest;
        Ok(bytes)
    }
}

/// Takes its input by value, so that the caller's can stay in registers.
#[inline(never)]
fn any_number(mut input: Input) -> Result<(u64, Input), Damage> {
    let mut value = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = input.byte()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok((value, input));
        }
    }
    Err(Damage("a number is longer than 64 bits"))
}
