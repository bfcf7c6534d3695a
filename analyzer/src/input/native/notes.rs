//! Reads notes into a trace's metadata.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use tracemalloc_trace::note::Note;
use tracemalloc_trace::{Sample, Writer};

use crate::input::{
    Ending, Features, Location, Metadata, Module, Pool, PoolKind, Process, SourceFrame, lossy,
    pages,
};

fn text(note: &Note, key: &str) -> String {
    note.text(key).map(lossy).unwrap_or_default()
}

fn number(note: &Note, key: &str) -> u64 {
    note.number(key).unwrap_or(0)
}

pub fn apply(note: &Note, meta: &mut Metadata) {
    let small_id = u16::try_from(number(note, "id"));
    match (note.topic, small_id) {
        (b"process", _) => {
            (meta.process, meta.has) = (process(note), features(note));
            meta.stacks.sample = Sample::read(note);
            meta.stacks.page_size = note.number("page_size").filter(pages::is_page_size);
            if meta.sample().is_some() && meta.stacks.page_size.take() > Some(pages::SMALLEST_PAGE)
            {
                meta.warnings.push("a sample is judged in pieces of 4 KiB, and this machine has larger pages; so some of what shows as releasable is pinned".into());
            }
        }
        (b"pool", Ok(id)) => {
            meta.pools.resize(meta.pools.len().max(usize::from(id) + 1), Pool::default());
            meta.pools[usize::from(id)] = pool(note);
        }
        (b"module", Ok(id)) => _ = meta.stacks.modules.insert(id, module(note)),
        (b"marker", _) => _ = meta.markers.insert(number(note, "id"), text(note, "name")),
        (b"names", _) => read_names(note, meta),
        (b"warning", _) => meta.warnings.push(text(note, "text")),
        _ => {
            meta.stacks.python.apply(note);
            meta.stacks.own_pools.apply(note);
        }
    }
}

pub fn process(note: &Note) -> Process {
    Process {
        format: text(note, "format"),
        id: number(note, "id"),
        run: number(note, "run"),
        pid: number(note, "pid"),
        executable: text(note, "executable"),
        command: note.all("argument").map(lossy).collect(),
        started: number(note, "started"),
        glibc_version: text(note, "glibc"),
        allocator: text(note, "allocator"),
        allocator_detail: text(note, "allocator_detail"),
        heap_method: text(note, "heap_method"),
        heap_sampled: number(note, "heap_sampled") != 0,
        shadowed_by: text(note, "shadowed_by"),
        environment: note.all("variable").map(lossy).collect(),
        rings: text(note, "rings"),
        forked_from: note.number("forked_from").zip(note.number("forked_at")),
    }
}

fn features(note: &Note) -> Features {
    let has = |feature: &str| note.all("has").any(|value| value == feature.as_bytes());
    Features {
        addresses: has("addresses"),
        allocated: has("allocated"),
        heap_size: has("heap_size"),
        time: has("time"),
        timing: has("timing"),
        stacks: has("stacks"),
        accesses: has("accesses"),
    }
}

fn pool(note: &Note) -> Pool {
    let (base, span) = (number(note, "base"), number(note, "span"));
    let kind = match note.text("kind") {
        Some(b"contiguous") => PoolKind::Contiguous { base },
        Some(b"regions") if span.is_power_of_two() => PoolKind::Regions { base, span },
        Some(b"mapped") => PoolKind::Mapped,
        _ => PoolKind::Opaque,
    };
    Pool { name: text(note, "name"), kind, header: number(note, "header") }
}

fn module(note: &Note) -> Module {
    Module {
        path: OsStr::from_bytes(note.text("path").unwrap_or_default()).into(),
        build_id: note.text("build_id").unwrap_or_default().into(),
        bias: number(note, "bias"),
        file_stamp: note.number("file_size").zip(note.number("file_modified")),
    }
}

pub fn ending(note: &Note) -> Ending {
    match note.text("reason") {
        Some(b"exit") => Ending::Exit,
        Some(b"exec") => Ending::Exec,
        _ if note.number("is_copy") == Some(1) => Ending::Unfinished,
        _ => Ending::Stopped(text(note, "cause")),
    }
}

/// `module` and `address` start a location, and each `function` one of its frames.
fn read_names(note: &Note, meta: &mut Metadata) {
    let mut module = 0;
    let mut located: Vec<(Location, Vec<SourceFrame>)> = Vec::new();
    for (key, value) in note.fields() {
        let value = Some(lossy(value)).filter(|value| !value.is_empty());
        let number = value.as_ref().and_then(|value| value.parse::<u64>().ok());
        match (key, located.last_mut().map(|entry| &mut entry.1)) {
            (b"module", _) => module = number.unwrap_or(0) as u16,
            (b"address", _) => {
                located.push((Location { module, address: number.unwrap_or(0) }, Vec::new()))
            }
            (b"function", Some(frames)) => {
                frames.push(SourceFrame { function: value, ..SourceFrame::default() })
            }
            (b"file", Some(frames)) => {
                frames.last_mut().into_iter().for_each(|frame| frame.file = value.clone())
            }
            (b"line", Some(frames)) => frames
                .last_mut()
                .into_iter()
                .for_each(|frame| frame.line = number.map(|line| line as u32)),
            _ => {}
        }
    }
    meta.stacks.names.extend(located);
}

/// Stores resolved names, which a reader then finds in [`crate::input::Stacks::names`].
pub fn write_names(
    writer: &mut Writer<impl Write>,
    names: &[(Location, Vec<SourceFrame>)],
) -> io::Result<()> {
    /// Few enough that even long C++ names fit in one note.
    const LOCATIONS_PER_NOTE: usize = 256;
    for chunk in names.chunks(LOCATIONS_PER_NOTE) {
        writer.note("names", |note| {
            for (location, frames) in chunk {
                note.number("module", location.module.into()).number("address", location.address);
                for frame in frames {
                    note.text("function", frame.function.as_deref().unwrap_or_default());
                    note.text("file", frame.file.as_deref().unwrap_or_default());
                    if let Some(line) = frame.line {
                        note.number("line", line.into());
                    }
                }
            }
        })?;
    }
    Ok(())
}
