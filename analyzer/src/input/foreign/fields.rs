//! Takes a line apart, and says what is wrong with it in the format's own terms.

use anyhow::{Error, Result, anyhow, bail};

use crate::input::lossy;

/// The rest of a line, whose fields are separated by any white space.
#[derive(Clone, Copy)]
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    /// Empty at the end of the line.
    pub fn word(&mut self) -> &'a [u8] {
        let rest = self.rest();
        let word;
        (word, self.0) =
            rest.split_at(rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len()));
        word
    }

    pub fn rest(&self) -> &'a [u8] {
        self.0.trim_ascii_start()
    }

    pub fn is_empty(&self) -> bool {
        self.rest().is_empty()
    }

    /// `what` names the field in an error.
    pub fn decimal(&mut self, what: &str) -> Result<u64> {
        let word = self.word();
        parse(word, 10).ok_or_else(|| bad_number(word, what, "decimal"))
    }

    pub fn hex(&mut self, what: &str) -> Result<u64> {
        let word = self.word();
        parse(word.strip_prefix(b"0x").unwrap_or(word), 16)
            .ok_or_else(|| bad_number(word, what, "hexadecimal"))
    }

    pub fn end(&self) -> Result<()> {
        if !self.is_empty() {
            bail!("{} follows the last field; remove it", quote(self.rest()));
        }
        Ok(())
    }
}

#[inline]
fn parse(digits: &[u8], radix: u32) -> Option<u64> {
    digits.first()?;
    digits.iter().try_fold(0u64, |number, &digit| {
        number.checked_mul(radix.into())?.checked_add(char::from(digit).to_digit(radix)?.into())
    })
}

#[cold]
fn bad_number(word: &[u8], what: &str, base: &str) -> Error {
    match word {
        [] => anyhow!("the {what} is missing; correct or remove the line"),
        _ => anyhow!("the {what} must be a {base} number from 0 to 2^64-1, not {}", quote(word)),
    }
}

/// The start of `text`, for a message.
pub fn quote(text: &[u8]) -> String {
    const SHOWN: usize = 60;
    let more = if text.len() > SHOWN { "..." } else { "" };
    format!("`{}{more}`", lossy(&text[..text.len().min(SHOWN)]))
}
