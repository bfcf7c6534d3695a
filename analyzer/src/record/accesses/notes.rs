//! Copies what the log lacks from the ordinary trace: the process, pools, modules and frames.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use tracemalloc_trace::block::{FILE_HEADER_LEN, Header, KIND_NOTE};
use tracemalloc_trace::note::Note;
use tracemalloc_trace::{FRAME_LANE, Writer};

fn blocks(file: &[u8]) -> impl Iterator<Item = (Header, &[u8])> {
    let mut rest = file.get(FILE_HEADER_LEN..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (raw, after) = rest.split_first_chunk()?;
        let payload;
        let header = Header::parse(raw).ok()?;
        (payload, rest) = after.split_at_checked(header.payload_len as usize)?;
        Some((header, payload))
    })
}

/// Times under Valgrind mean nothing, so the copy has accesses in their place.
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
    let file = std::fs::read(raw_trace)?;
    let (_, payload) = blocks(&file).next().context("the tracer's own trace is empty")?;
    write_process(&Note::parse(payload)?, writer)
}

/// Also ends the trace.
pub fn copy_rest(raw_trace: &Path, mut writer: Writer<impl Write>) -> Result<()> {
    let file = std::fs::read(raw_trace)?;
    let mut reason = None;
    for (header, payload) in blocks(&file).skip(1) {
        match (header.kind == KIND_NOTE).then(|| Note::parse(payload)).transpose()? {
            Some(note) if note.topic == b"end" => reason = note.text("reason"),
            Some(note) if note.topic == b"process" => write_process(&note, &mut writer)?,
            None if header.lane != FRAME_LANE => {}
            _ => writer.copy_block(header, payload)?,
        }
    }
    match reason {
        Some(b"exit") => writer.finish(),
        Some(b"exec") => {
            writer.stop("the program ran another in its place; record that one directly")
        }
        _ => writer.stop("the program did not exit"),
    }?;
    Ok(())
}
