//! Splits text into numbered lines, whichever way they end.

use std::io::{BufRead, BufReader, ErrorKind};

use anyhow::{Result, bail};

use super::stream::Stream;

const MAX_LINE: usize = 1 << 20;

pub struct Line<'a> {
    pub number: u64,
    /// Trimmed, and neither blank nor a comment.
    pub text: &'a [u8],
    /// Whether a line end follows.
    pub ended: bool,
}

fn is_meaningful(line: &[u8]) -> bool {
    !matches!(line.trim_ascii_start().first(), None | Some(b'#'))
}

/// The lines of `text` as [`Lines`] would give them.
pub fn meaningful(text: &[u8]) -> Vec<&[u8]> {
    let lines = text.split(|byte| matches!(byte, b'\n' | b'\r'));
    lines.filter(|line| is_meaningful(line)).map(<[u8]>::trim_ascii).collect()
}

pub struct Lines {
    input: BufReader<Stream>,
    line: Vec<u8>,
    number: u64,
    after_carriage_return: bool,
    cut: bool,
}

impl Lines {
    pub fn new(stream: Stream) -> Lines {
        let input = BufReader::with_capacity(1 << 16, stream);
        Lines { input, line: Vec::new(), number: 0, after_carriage_return: false, cut: false }
    }

    pub fn next(&mut self) -> Result<Option<Line<'_>>> {
        loop {
            let ended = self.fill()?;
            if is_meaningful(&self.line) && !self.cut {
                return Ok(Some(Line { number: self.number, text: self.line.trim_ascii(), ended }));
            }
            if !ended {
                return Ok(None);
            }
        }
    }

    /// The line in which compressed data broke off, if it did.
    pub fn cut_at(&self) -> Option<u64> {
        self.cut.then_some(self.number)
    }

    /// Reads one line, and says whether it has an end.
    fn fill(&mut self) -> Result<bool> {
        self.line.clear();
        self.number += 1;
        loop {
            let bytes = match self.input.fill_buf() {
                Ok([]) => return Ok(false),
                Ok(bytes) => bytes,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    self.cut = true;
                    return Ok(false);
                }
                Err(error) => return Err(error.into()),
            };
            if std::mem::take(&mut self.after_carriage_return) && bytes[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', bytes);
            let len = end.unwrap_or(bytes.len());
            self.line.extend_from_slice(&bytes[..len]);
            if self.line.len() > MAX_LINE {
                bail!("line {} is longer than the limit of 1 MiB; is it damaged?", self.number);
            }
            self.after_carriage_return = end.is_some_and(|end| bytes[end] == b'\r');
            self.input.consume(len + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}
