//! Text in a fixed buffer.

use std::ffi::CStr;
use std::fmt;

/// Bytes followed by a NUL. What does not fit is dropped, and [`Text::overflowed`] says so.
#[derive(Clone)]
pub struct Text<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Text<N> {
    pub const fn new() -> Self {
        Text { bytes: [0; N], len: 0 }
    }

    pub fn of(bytes: &[u8]) -> Self {
        let mut text = Text::new();
        text.push(bytes);
        text
    }

    pub fn formatted(arguments: fmt::Arguments) -> Self {
        let mut text = Text::new();
        text.print(arguments);
        text
    }

    /// `fill` gets the whole buffer, and returns how much of it holds text.
    pub fn filled(fill: impl FnOnce(&mut [u8]) -> usize) -> Self {
        let mut text = Text::new();
        text.len = fill(&mut text.bytes[..N - 1]).min(N - 1);
        text.bytes[text.len] = 0;
        text
    }

    pub fn push(&mut self, bytes: &[u8]) -> &mut Self {
        let len = bytes.len().min(N - 1 - self.len);
        self.bytes[self.len..][..len].copy_from_slice(&bytes[..len]);
        self.len += len;
        self
    }

    pub fn print(&mut self, arguments: fmt::Arguments) -> &mut Self {
        // Our `write_str` never fails.
        let _ = fmt::write(self, arguments);
        self
    }

    /// With a line break in the place of the NUL.
    pub fn end_line(&mut self) -> &[u8] {
        self.bytes[self.len] = b'\n';
        &self.bytes[..=self.len]
    }

    pub fn overflowed(&self) -> bool {
        self.len == N - 1
    }

    pub fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }
}

impl<const N: usize> std::ops::Deref for Text<N> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl<const N: usize> fmt::Write for Text<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        Ok(())
    }
}

impl<const N: usize> fmt::Display for Text<N> {
    /// Spells out whatever could steer a terminal.
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for chunk in self.utf8_chunks() {
            for character in chunk.valid().chars() {
                match character.is_control() {
                    true => character.escape_default().fmt(f)?,
                    false => character.fmt(f)?,
                }
            }
            chunk.invalid().escape_ascii().fmt(f)?;
        }
        Ok(())
    }
}

/// FNV-1a, so that a name has the same id in every process.
pub fn name_id(name: &[u8]) -> u64 {
    name.iter().fold(0xcbf2_9ce4_8422_2325, |hash, &byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}
