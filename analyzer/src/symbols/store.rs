//! Stores names in a trace, so that it can be read without the binaries.
//!
//! The names go right after the first block of a new copy. There a reader finds them even if the
//! rest is cut, and every other byte stays as it was.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{self, Seek, SeekFrom, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use anyhow::{Context, Result, bail};
use tracemalloc_trace::Writer;
use tracemalloc_trace::block::{FILE_HEADER_LEN, HEADER_LEN, KIND_NOTE};
use tracemalloc_trace::note::Note;

use super::Symbols;
use crate::input::native::{read_block, write_names};
use crate::input::{Location, SourceFrame};

pub struct Names {
    located: Vec<(Location, Vec<SourceFrame>)>,
    /// Return addresses in the trace, and those of them with a function's name.
    pub addresses: usize,
    pub named: usize,
}

impl Names {
    /// Asks the files again, which may have gained debug information, but never loses a name.
    pub fn resolve(symbols: &Symbols) -> Names {
        let stacks = symbols.stacks();
        let frames = (0..stacks.id_limit()).filter_map(|id| stacks.split(id));
        let locations: BTreeSet<Location> = frames.map(|(location, _)| location).collect();
        let best = |location: &Location| {
            let known = [stacks.names.get(location).cloned(), symbols.read_from_files(*location)];
            Some((*location, known.into_iter().flatten().max_by_key(|frames| detail(frames))?))
        };
        let located: Vec<_> = locations.iter().filter_map(best).collect();
        let named = located.iter().filter(|(_, frames)| detail(frames).0).count();
        Names { located, addresses: locations.len(), named }
    }

    /// Only what the trace holds and what its perf map adds. `None` if that is nothing.
    pub(crate) fn of_generated_code(symbols: &Symbols) -> Option<Names> {
        let stacks = symbols.stacks();
        let frames = (0..stacks.id_limit()).filter_map(|id| Some(stacks.split(id)?.0));
        let generated: BTreeSet<Location> = frames.filter(|&it| symbols.is_generated(it)).collect();
        let read = generated.iter().filter_map(|&it| Some((it, symbols.read_from_files(it)?)));
        let read: Vec<_> = read.collect();
        let named = Some(read.len()).filter(|&named| named > 0)?;
        let located: BTreeMap<_, _> = stacks.names.clone().into_iter().chain(read).collect();
        Some(Names { located: located.into_iter().collect(), addresses: generated.len(), named })
    }

    /// Replaces `destination`, which may be `source` itself, only once the copy is whole.
    pub fn store(&self, source: &Path, destination: &Path) -> Result<()> {
        let mut original = File::open(source)?;
        let before = original.metadata()?;
        let destination = destination.canonicalize().unwrap_or_else(|_| destination.into());
        let replaced = destination.metadata().ok();
        if replaced.as_ref().is_some_and(|about| !about.is_file()) {
            bail!("it is not a regular file; name another with -o");
        }
        let mut copy = tempfile::NamedTempFile::new_in(destination.with_file_name("."))?;

        let (names_start, _) =
            note_at(&original, FILE_HEADER_LEN as u64).context("the trace's start is damaged")?;
        let mut start = vec![0; names_start as usize];
        original.read_exact_at(&mut start, 0)?;
        copy.write_all(&start)?;
        write_names(&mut Writer::appending(&mut copy), &self.located)?;

        let mut rest = names_start;
        while let Some((next, true)) = note_at(&original, rest) {
            rest = next;
        }
        original.seek(SeekFrom::Start(rest))?;
        let copied = rest + io::copy(&mut original, copy.as_file_mut())?;
        copy.as_file().set_permissions(before.permissions())?;
        copy.as_file().sync_all()?;

        let in_place =
            replaced.is_some_and(|it| (it.dev(), it.ino()) == (before.dev(), before.ino()));
        if in_place && [before.len(), original.metadata()?.len()] != [copied; 2] {
            bail!("the trace is still growing; wait for its program, or write a copy with -o");
        }
        copy.persist(destination)?;
        Ok(())
    }
}

fn detail(frames: &[SourceFrame]) -> (bool, bool) {
    (frames.iter().any(|it| it.function.is_some()), frames.iter().any(|it| it.line.is_some()))
}

/// Where the intact note at `offset` ends, and whether it holds names.
fn note_at(file: &File, offset: u64) -> Option<(u64, bool)> {
    let mut payload = Vec::new();
    read_block(file, offset, &mut payload).ok().filter(|header| header.kind == KIND_NOTE)?;
    let end = offset + (HEADER_LEN + payload.len()) as u64;
    Some((end, Note::parse(&payload).ok()?.topic == b"names"))
}

/// A tracer keeps its trace locked, which shows even from outside its container.
pub fn is_locked(path: &Path) -> bool {
    File::open(path).is_ok_and(|file| {
        // SAFETY: flock touches no memory, and closing the file ends the lock.
        let result = unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_SH | libc::LOCK_NB) };
        result != 0 && io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock
    })
}
