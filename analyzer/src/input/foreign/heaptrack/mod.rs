//! heaptrack's files, format versions 2 and 3: a letter a line, then hexadecimal numbers.
//!
//! This file reads the lines that [`raw`] and [`interpreted`] files share.

mod interpreted;
mod raw;

use anyhow::{Result, bail};
use tracemalloc_trace::{FIRST_FRAME, STACK_ROOT};

use super::Format;
use super::fields::Fields;
use super::spool::Spool;
use crate::input::lossy;
use interpreted::Interpreted;
use raw::Raw;

pub struct Heaptrack {
    body: Body,
    shared: Shared,
    /// Whether the system line, `I`, is yet to come. Until then a command line may go on.
    awaits_system_line: bool,
    in_command: bool,
    /// Whether the last line is a clock or RSS sample, as it is when heaptrack shuts down.
    after_sample: bool,
}

enum Body {
    Raw(Raw),
    Interpreted(Interpreted),
}

#[derive(Default)]
struct Shared {
    version: u64,
    /// In nanoseconds, as of the latest `c` line.
    time: u64,
}

impl Shared {
    /// Version 3 puts a string's length before it. In version 2 it is all of `unsized_text`.
    fn string<'a>(
        &self,
        fields: &mut Fields<'a>,
        unsized_text: impl FnOnce(&mut Fields<'a>) -> &'a [u8],
    ) -> Result<&'a [u8]> {
        if self.version < 3 {
            return Ok(unsized_text(fields));
        }
        let len = fields.hex("string's length")?;
        // Trimming the line may have taken spaces from the string.
        let (text, rest) = fields.rest().split_at(fields.rest().len().min(len as usize));
        fields.0 = rest;
        Ok(text)
    }

    /// Version 3 logs the last byte of a call, and version 2 the return address after it.
    fn return_address(&self, logged: u64) -> u64 {
        logged.wrapping_add(u64::from(self.version >= 3))
    }
}

/// Reads the number of a `t` line, counted from 1. Each such line adds one frame.
fn stack(fields: &mut Fields, spool: &Spool) -> Result<u32> {
    let defined = spool.meta.stacks.id_limit() - FIRST_FRAME;
    match fields.hex("stack's number")? {
        0 => Ok(STACK_ROOT),
        number if number <= defined.into() => Ok(FIRST_FRAME + number as u32 - 1),
        number => bail!("no earlier `t` line defines stack {number:x}; are lines missing?"),
    }
}

fn unknown_line<T>() -> Result<T> {
    bail!("heaptrack writes no such line in this kind of file; correct or remove it")
}

/// The letter of a line that holds nothing else but `count` numbers.
fn letter_before_numbers(line: &[u8], count: usize) -> Option<&[u8]> {
    let mut fields = Fields(line);
    let letter = fields.word();
    ((0..count).all(|_| fields.hex("").is_ok()) && fields.is_empty()).then_some(letter)
}

fn is_system_line(line: &[u8]) -> bool {
    letter_before_numbers(line, 2) == Some(b"I")
}

impl Heaptrack {
    fn read_version(&mut self, mut fields: Fields) -> Result<()> {
        if self.shared.version != 0 {
            bail!("a second recording starts here; put it in a file of its own");
        }
        fields.hex("heaptrack version")?;
        self.shared.version = if fields.is_empty() { 1 } else { fields.hex("format version")? };
        match self.shared.version {
            2 | 3 => Ok(()),
            version => bail!(
                "it has format version {version}, and analyze reads versions 2 and 3; \
                 record again with `analyze record -- COMMAND`"
            ),
        }
    }
}

impl Format for Heaptrack {
    fn recognise(first_lines: &[&[u8]]) -> Option<Heaptrack> {
        [1, 2].iter().find(|&&count| letter_before_numbers(first_lines[0], count) == Some(b"v"))?;
        let system_line = first_lines.iter().position(|line| is_system_line(line));
        let is_raw =
            first_lines[system_line.unwrap_or(0)..].iter().find_map(|line| {
                match Fields(line).word() {
                    b"x" | b"m" | b"+" => Some(true),
                    b"s" | b"i" | b"a" => Some(false),
                    _ => None,
                }
            });
        // Only a raw file names its executable, and it does so in the second line.
        let is_raw = is_raw.unwrap_or(first_lines.get(1).is_some_and(|line| line[0] == b'x'));
        Some(Heaptrack {
            body: match is_raw {
                true => Body::Raw(Raw::default()),
                false => Body::Interpreted(Interpreted::default()),
            },
            shared: Shared::default(),
            awaits_system_line: system_line.is_some(),
            in_command: false,
            after_sample: false,
        })
    }

    fn name(&self) -> &'static str {
        "heaptrack"
    }

    fn read_line(&mut self, line: &[u8], spool: &mut Spool) -> Result<()> {
        let words = |text| lossy(text).split_whitespace().map(String::from).collect::<Vec<_>>();
        if self.in_command && !is_system_line(line) {
            // heaptrack does not escape a line break in an argument.
            spool.meta.process.command.extend(words(line));
            return Ok(());
        }
        let mut fields = Fields(line);
        let &[letter] = fields.word() else { return unknown_line() };
        self.after_sample = matches!(letter, b'c' | b'R');
        match (letter, &mut self.body) {
            (b'v', _) => self.read_version(fields)?,
            (b'X', _) => {
                spool.meta.process.command = words(fields.rest());
                self.in_command = self.awaits_system_line;
            }
            (b'I', _) => (self.awaits_system_line, self.in_command) = (false, false),
            (b'c', _) => {
                self.shared.time = fields.hex("time")?.saturating_mul(1_000_000);
                spool.meta.has.time = true;
            }
            // The RSS includes heaptrack's own memory, whose share is unknown.
            (b'R', _) => _ = fields.hex("RSS")?,
            (b'A', _) => spool.meta.warnings.push(
                "heaptrack attached to a running process, so its earlier blocks are missing".into(),
            ),
            // A leak suppression, for heaptrack's own reports.
            (b'S', _) => {}
            (_, Body::Raw(body)) => body.read(letter, fields, &self.shared, spool)?,
            (_, Body::Interpreted(body)) => body.read(letter, fields, &self.shared, spool)?,
        }
        Ok(())
    }

    fn trusts_unended(&self, line: &[u8]) -> bool {
        line[0] == b'R'
    }

    fn finish(&mut self, spool: &mut Spool) {
        spool.meta.has.addresses = matches!(self.body, Body::Raw(_));
        spool.meta.stacks.setting.has_runtime_addresses = !spool.meta.has.addresses;
        if self.shared.version != 2 && !self.after_sample {
            spool.cut("heaptrack's closing lines are missing, as when a program is killed");
        }
    }
}
