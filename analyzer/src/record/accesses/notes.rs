//! Copies what the log lacks from the ordinary trace: the process, pools, modules and frames.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use tracemalloc_trace::block::{FILE_HEADER_LEN, HEADER_LEN, Header, KIND_NOTE};
use tracemalloc_trace::note::Note;
use tracemalloc_trace::{FRAME_LANE, Writer};

use crate::input::native::read_block;

fn blocks(file: File) -> impl Iterator<Item = (Header, Vec<u8>)> {
    let mut offset = FILE_HEADER_LEN;
    std::iter::from_fn(move || {
        let mut payload = Vec::new();
        let header = read_block(&file, offset as u64, &mut payload).ok()?;
        offset += HEADER_LEN + payload.len();
        Some((header, payload))
    })
}

/// Times under Valgrind mean nothing, so the copy drops `time` and `timing`, and adds `accesses`.
fn write_process(process: &Note, writer: &mut Writer<impl Write>) -> Result<()> {
    Ok(writer.note("process", |note| {
        for (key, value) in
            process.fields().filter(|field| !matches!(field, (b"has", b"time" | b"timing")))
        {
            note.text(&String::from_utf8_lossy(key), value);
        }
        note.text("has", "accesses");
    })?)
}

pub fn copy_process(raw_trace: &Path, writer: &mut Writer<impl Write>) -> Result<()> {
    let file = File::open(raw_trace)?;
    let (_, payload) = blocks(file).next().context("the tracer's own trace is empty")?;
    write_process(&Note::parse(&payload)?, writer)
}

/// Also ends the trace.
pub fn copy_rest(raw_trace: &Path, mut writer: Writer<impl Write>) -> Result<()> {
    let file = File::open(raw_trace)?;
    let mut reason = None;
    for (header, payload) in blocks(file).skip(1) {
        match (header.kind == KIND_NOTE).then(|| Note::parse(&payload)).transpose()? {
            Some(note) if note.topic == b"end" => reason = note.text("reason").map(<[u8]>::to_vec),
            Some(note) if note.topic == b"process" => write_process(&note, &mut writer)?,
            None if header.lane != FRAME_LANE => {}
            _ => writer.copy_block(header, &payload)?,
        }
    }
    match reason.as_deref() {
        Some(b"exit") => writer.finish(),
        Some(b"exec") => {
            writer.stop("the program ran another in its place; record that one directly")
        }
        _ => writer.stop("the program did not exit"),
    }?;
    Ok(())
}
