//! Reads our own format.

mod censuses;
mod decode;
mod family;
mod fold;
mod index;
mod joined;
mod kept;
mod mapped;
mod merge;
mod notes;
mod opened;
mod outside_markers;
mod rings;
mod tail;
mod view;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;
use tracemalloc_trace::block::{FILE_HEADER_LEN, FOLDED_VERSION, MAGIC};

use super::{Metadata, Process, Trace};
use censuses::{Found, Payload};
use opened::Opened;

pub(crate) use censuses::{
    Effort, Observer, Pending, Traced, decode_census, monotonic_nanos, outside_header, read_clock,
    remove_pending, take_census, thread_time, write_census,
};
pub(crate) use family::MAX_GENERATIONS;
pub(crate) use index::read_block;
pub(crate) use joined::{DRAFT_EXTENSION, Joined, end_of_first_block, head_path};
pub(crate) use kept::{Fold, Keep, Remains, join, save};
pub(crate) use tail::Tail;
pub(crate) use view::Regions;

pub use family::{is_same_run, traces_beside};
pub use notes::write_names;

/// Whether the file starts as our traces do, even if it ends within those first bytes.
pub fn recognises(file: &File) -> bool {
    let mut start = [0; FILE_HEADER_LEN];
    let len = file.read_at(&mut start, 0).unwrap_or(0).min(MAGIC.len());
    len > 1 && start[..len] == MAGIC[..len]
}

/// `path` only names the trace and says where to look for its rings and its parent's trace.
pub fn open(file: File, path: &Path) -> Result<Trace> {
    open_until(file, path, u64::MAX, None)
}

/// Like [`Trace::open_any`], but with a fresh census if the trace's process is still being recorded.
pub(crate) fn open_current(path: &Path) -> Result<Trace> {
    // The census comes first, so that the trace has every call before it.
    let open_running = || {
        let file = path.is_file().then(|| File::open(path).ok())??;
        let fresh = fresh_census(&file)?;
        open_until(file, path, u64::MAX, Some(fresh)).ok()
    };
    open_running().map_or_else(|| Trace::open_any(path), Ok)
}

fn fresh_census(trace: &File) -> Option<Found> {
    let traced = Traced::of(trace).filter(Traced::is_alive)?;
    let header = outside_header(traced.trace_id, monotonic_nanos());
    let payload = Observer::default().look_at(&traced, Effort::FULL).ok()?;
    Found::new(header, &payload, Payload::InMemory(payload.clone())).ok()
}

/// Reads only what the trace says about its process.
pub fn peek(path: &Path) -> Result<Process> {
    index::read_process(&File::open(path)?)
}

/// Whether its start lies in another file, as it does while it is being folded.
pub(crate) fn has_head(path: &Path) -> bool {
    File::open(path).is_ok_and(|file| Joined::open(file, path).is_ok_and(|it| it.has_head()))
}

/// Whether it holds its own folded start.
pub(crate) fn is_joined(file: &File) -> bool {
    joined::version(file) == FOLDED_VERSION
}

/// Whether it is one of the files that lie beside a trace and start as a trace does.
pub(crate) fn is_part_of_a_trace(path: &Path) -> bool {
    path.extension().is_some_and(|it| it == joined::HEAD_EXTENSION || it == DRAFT_EXTENSION)
}

/// Leaves out what happened after `last_tick`.
fn open_until(file: File, path: &Path, last_tick: u64, fresh: Option<Found>) -> Result<Trace> {
    let mut opened = Opened::read(file, path, true)?;
    opened.index.censuses.extend(fresh);
    opened.into_trace(path, last_tick, 0)
}

fn warn(meta: &mut Metadata, warning: impl Into<String>) {
    meta.warnings.push(warning.into());
}
