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

/// Appends to a buffer that the caller has sized for the worst case.
pub(crate) struct Output<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Output<'a> {
    pub(crate) fn new(buffer: &'a mut [u8]) -> Self {
        Output { buffer, len: 0 }
    }

    #[inline(always)]
    pub(crate) fn byte(&mut self, byte: u8) {
        self.buffer[self.len] = byte;
        self.len += 1;
    }

    #[inline(always)]
    pub(crate) fn number(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.byte(value as u8 | 0x80);
            value >>= 7;
        }
        self.byte(value as u8);
    }

    /// The lowest `len` bytes of `value`. The buffer needs room for all eight.
    #[inline(always)]
    pub(crate) fn low_bytes(&mut self, value: u64, len: usize) {
        self.buffer[self.len..self.len + 8].copy_from_slice(&value.to_le_bytes());
        self.len += len;
    }

    pub(crate) fn bytes(&mut self, bytes: &[u8]) {
        self.buffer[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    pub(crate) fn room(&self) -> usize {
        self.buffer.len() - self.len
    }

    pub(crate) fn finish(self) -> &'a [u8] {
        &self.buffer[..self.len]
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
        let first = self.byte()?;
        if first < 0x80 {
            return Ok(first.into());
        }
        let mut value = u64::from(first & 0x7f);
        for shift in [7, 14, 21, 28, 35, 42, 49, 56, 63] {
            let byte = self.byte()?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(Damage("a number is longer than 64 bits"))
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
