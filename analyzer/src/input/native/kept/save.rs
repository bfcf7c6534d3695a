//! Makes one file of a trace and of the files beside it.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Result, ensure};
use tracemalloc_trace::block::{self, FOLDED_VERSION, Header, VERSION};
use tracemalloc_trace::control::MARKER_TOPIC;
use tracemalloc_trace::note::Note;

use super::{Fold, Output};
use crate::input::Ending;
use crate::input::native::index::{Contents, Index};
use crate::input::native::joined::{Joined, version};
use crate::input::native::{Opened, fresh_census, read_block};

/// Writes a trace whose process is gone, with its head. It still needs any rings file.
pub(crate) fn join(file: &File, path: &Path, out: &mut dyn Write) -> Result<()> {
    let Opened { decoder, index } = Opened::read(file.try_clone()?, path, false)?;
    ensure!(index.is_intact(), "it is damaged");
    let mut out = Output::start(out, version(&decoder.file))?;
    copy_blocks(&decoder.file, 0..index.end, None, &mut out)?;
    add_censuses(&index, &mut out)
}

/// Writes a copy of a running trace that needs no other file. Says whether it has a fresh census.
pub(crate) fn save(file: &File, path: &Path, out: &mut dyn Write) -> Result<bool> {
    // The census comes first, so that the copy has every call before it.
    let fresh = fresh_census(file);
    let Opened { decoder, mut index } = Opened::read(file.try_clone()?, path, true)?;
    let is_fresh = fresh.is_some();
    index.censuses.extend(fresh);

    let id = Some(fastrand::u64(1..));
    let is_heir = index.folded.is_none() && index.meta.process.forked_from.is_some();
    let mut out = Output::start(
        out,
        if is_heir || index.folded.is_some() { FOLDED_VERSION } else { VERSION },
    )?;
    let mut start = 0;
    if is_heir {
        let mut head = BufWriter::new(tempfile::tempfile()?);
        start = Fold::write_inheritance(file, path, &mut head)?;
        copy_blocks(&head.into_inner()?.into(), 0..u64::MAX, id, &mut out)?;
    }
    copy_blocks(&decoder.file, start..index.end, id, &mut out)?;
    if index.meta.ending != Ending::Unfinished {
        return Ok(false);
    }

    let written = index.instants[1];
    for block in index.frames.iter().chain(&index.blocks) {
        if let Contents::FromRing(records) = &block.contents {
            out.records(Header { kind: block::KIND_RECORDS, written, ..block.header }, records)?;
        }
    }
    add_censuses(&index, &mut out)?;
    for (nanos, name) in &index.outside_markers {
        out.note(Header::default(), MARKER_TOPIC, |note| {
            note.number("nanos", *nanos).text("name", name);
        })?;
    }
    out.note(Header { horizon: index.horizon, written, ..Header::default() }, "end", |note| {
        note.text("reason", "stopped").number("is_copy", 1);
        note.text("cause", "this copy was saved while the program ran");
    })?;
    Ok(is_fresh)
}

/// With `id`, the copy is a trace and a run of its own, which nothing ties to the living process.
fn copy_blocks(
    file: &Joined,
    offsets: std::ops::Range<u64>,
    id: Option<u64>,
    out: &mut Output,
) -> Result<()> {
    const TIES: [&str; 5] = ["id", "run", "rings", "rings_start", "rings_end"];
    let mut payload = Vec::new();
    let headers = file.headers().take_while(|it| it.0 < offsets.end);
    for (offset, header) in headers.filter(|it| it.0 >= offsets.start) {
        read_block(file, offset, &mut payload)?;
        let note = (header.kind == block::KIND_NOTE).then(|| Note::parse(&payload)).transpose()?;
        match note.filter(|note| note.topic == b"process").zip(id) {
            None => out.block(header, &payload)?,
            Some((original, id)) => out.note(header, "process", |note| {
                note.number("id", id).number("run", id);
                for (key, value) in original.fields() {
                    let key = str::from_utf8(key).ok().filter(|key| !TIES.contains(key));
                    key.into_iter().for_each(|key| _ = note.text(key, value));
                }
            })?,
        }
    }
    Ok(())
}

fn add_censuses(index: &Index, out: &mut Output) -> Result<()> {
    for (header, payload) in index.censuses.iter().filter_map(|found| found.block_beside()) {
        out.block(header, &payload)?;
    }
    Ok(())
}
