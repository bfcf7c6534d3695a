//! Reads other tools' formats, and any format that is compressed or comes through a pipe.
//!
//! A file is parsed once, into a temporary trace in our own format. So every bad line is found
//! when it is opened, and it can then be read as often, and as fast, as any other trace.

mod fields;
mod heaptrack;
mod lines;
mod memtrace;
mod mtrace;
mod ops;
pub(crate) mod perf_map;
mod rep;
mod spool;
mod stream;
pub mod text;

use std::fs::File;
use std::path::Path;

use anyhow::{Context, Result, bail};
use tracemalloc_trace::block::MAGIC;

use super::{Trace, native};
use lines::{Line, Lines};
use spool::Spool;
use stream::Stream;

/// A format with one record a line. Lines come trimmed, without blank ones and `#` comments.
trait Format {
    /// A reader, if a file that starts with these lines is meant to be in this format.
    fn recognise(first_lines: &[&[u8]]) -> Option<Self>
    where
        Self: Sized;

    fn name(&self) -> &'static str;

    fn read_line(&mut self, line: &[u8], spool: &mut Spool) -> Result<()>;

    /// Whether to believe a last line that has no line end, and so may have lost digits.
    fn trusts_unended(&self, line: &[u8]) -> bool;

    /// After the last line: tells `spool` if the file shows that more should have come.
    fn finish(&mut self, _spool: &mut Spool) {}
}

fn recognise(first_lines: &[&[u8]]) -> Option<Box<dyn Format>> {
    fn try_as<F: Format + 'static>(first_lines: &[&[u8]]) -> Option<Box<dyn Format>> {
        Some(Box::new(F::recognise(first_lines)?))
    }
    let formats = [
        try_as::<heaptrack::Heaptrack>,
        try_as::<mtrace::Mtrace>,
        try_as::<memtrace::Memtrace>,
        try_as::<ops::Ops>,
        try_as::<rep::Rep>,
    ];
    formats.iter().find_map(|format| format(first_lines))
}

pub fn open(file: File, path: &Path) -> Result<Trace> {
    let written = file.metadata().and_then(|metadata| metadata.modified()).ok();
    let stream = Stream::new(file)?.decompressed()?;
    if stream.start().starts_with(&MAGIC) {
        return native::open(spool::copy_native(stream)?, path);
    }
    if stream.start().starts_with(b"\x7fELF") {
        bail!("it is a program, not a trace; record it with `analyze record -- COMMAND`");
    }
    let stream = Stream::new(text::decode(stream)?)?;
    let first_lines = lines::meaningful(stream.start());
    if first_lines.is_empty() {
        bail!("it holds no events; record a trace with `analyze record -- COMMAND`");
    }
    let Some(mut format) = recognise(&first_lines) else {
        bail!(
            "it is not a trace in any known format; analyze reads its own traces, heaptrack, \
             glibc mtrace, malloc-lab .rep, memtrace and ops files, plain or in gzip or zstd"
        );
    };
    let mut spool = Spool::new(path, format.name(), written)?;
    convert(&mut *format, Lines::new(stream), &mut spool)?;
    spool.into_trace()
}

fn convert(format: &mut dyn Format, mut lines: Lines, spool: &mut Spool) -> Result<()> {
    while let Some(Line { number, text, ended }) = lines.next()? {
        if ended {
            format.read_line(text, spool).with_context(|| {
                format!("line {number} of this {} file, {}", format.name(), fields::quote(text))
            })?;
        } else if !format.trusts_unended(text) || format.read_line(text, spool).is_err() {
            spool.cut(format!("the file ends inside line {number}"));
        }
    }
    if let Some(number) = lines.cut_at() {
        spool.cut(format!("the compressed data is cut short at line {number}"));
    }
    format.finish(spool);
    Ok(())
}
