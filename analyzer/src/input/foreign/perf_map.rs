//! The files in which runtimes name the code that they generate: `START SIZE NAME`, in hexadecimal.

use std::fs::File;

use anyhow::{Context, Result, bail, ensure};

use super::fields::{self, Fields};
use super::lines::{Line, Lines};
use super::stream::Stream;
use super::text;
use crate::input::lossy;

const MAX_FILE_SIZE: u64 = 1 << 30;

pub(crate) struct Entry<'a> {
    pub start: u64,
    pub size: u64,
    pub name: &'a str,
}

/// Passes on each entry. The error names the first line that is none; later ones are still read,
/// since threads that write at once can garble a line.
pub(crate) fn read(file: File, mut visit: impl FnMut(Entry)) -> Result<()> {
    ensure!(file.metadata()?.len() <= MAX_FILE_SIZE, "it is larger than the limit of 1 GiB");
    let (mut lines, mut outcome) = (Lines::new(Stream::new(text::decode(file)?)?), Ok(()));
    while let Some(Line { number, text, .. }) = lines.next()? {
        let read = read_line(text, &mut visit);
        if outcome.is_ok() {
            outcome = read.with_context(|| format!("line {number}, {}", fields::quote(text)));
        }
    }
    outcome
}

fn read_line(line: &[u8], visit: &mut impl FnMut(Entry)) -> Result<()> {
    let mut fields = Fields(line);
    let (start, size) = (fields.hex("address")?, fields.hex("size")?);
    if fields.is_empty() {
        bail!("the name is missing; correct or remove the line");
    }
    visit(Entry { start, size, name: &lossy(fields.rest()) });
    Ok(())
}
