//! Reads our own format.

mod censuses;
mod decode;
mod family;
mod fold;
mod index;
mod mapped;
mod merge;
mod notes;
mod rings;
mod tail;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, bail};
use tracemalloc_trace::block::{FILE_HEADER_LEN, MAGIC};
use tracemalloc_trace::{Event, FRAME_LANE, Op, Unpacker};

use super::{Ending, Location, Metadata, Process, Sink, Source, Stacks, Trace};
use censuses::{Found, Payload, Stored};
use decode::{Clock, Decoder};
use index::{Block, Index};

pub(crate) use censuses::{
    Effort, Observer, Pending, Traced, monotonic_nanos, outside_header, read_clock, take_census,
    thread_time, write_census,
};
pub(crate) use family::MAX_GENERATIONS;
pub(crate) use index::read_block;
pub(crate) use tail::Tail;

pub use family::{is_same_run, traces_beside};
pub use notes::write_names;

const MAX_FRAMES: u32 = 1 << 27;

/// Whether the file starts as our traces do, even if it ends within those first bytes.
pub fn recognises(file: &File) -> bool {
    let mut start = [0; FILE_HEADER_LEN];
    let len = file.read_at(&mut start, 0).unwrap_or(0).min(MAGIC.len());
    len > 1 && start[..len] == MAGIC[..len]
}

/// `path` only names the trace and says where to look for its rings and its parent's trace.
pub fn open(file: File, path: &Path) -> Result<Trace> {
    open_until(file, path, u64::MAX, 0, None)
}

/// Like [`Trace::open`], but with a fresh census if the trace's process is still being recorded.
pub(crate) fn open_current(path: &Path) -> Result<Trace> {
    // The census comes first, so that the trace has every call before it.
    let open_running = || {
        let file = path.is_file().then(|| File::open(path).ok())??;
        let traced = Traced::of(&file).filter(Traced::is_alive)?;
        let header = outside_header(traced.trace_id, monotonic_nanos());
        let payload = Observer::default().look_at(&traced, Effort::FULL).ok()?;
        let fresh = Found::new(header, &payload, Payload::InMemory(payload.clone())).ok()?;
        open_until(file, path, u64::MAX, 0, Some(fresh)).ok()
    };
    open_running().map_or_else(|| Trace::open(path), Ok)
}

/// Reads only what the trace says about its process.
pub fn peek(path: &Path) -> Result<Process> {
    index::read_process(&File::open(path)?)
}

/// Leaves out what happened after `last_tick`. `generation` counts the forks that led here.
fn open_until(
    file: File,
    path: &Path,
    last_tick: u64,
    generation: u32,
    fresh: Option<Found>,
) -> Result<Trace> {
    // Rings come first: what leaves them while we read is in the file by the time we index it.
    let process = index::read_process(&file)?;
    let pending = censuses::read_pending(path, &process);
    let rings = rings::read(path, &process);
    let mut index = Index::scan(&file)?;
    index.finish(rings);
    let Index { mut meta, blocks, instants, horizon, mut censuses, .. } = index;
    if last_tick != u64::MAX && horizon >= last_tick {
        meta.ending = Ending::Exit;
    }

    let clock = Clock::between(instants);
    censuses.extend(pending.into_iter().flatten().chain(fresh));
    // A census after the last call shows quiet time, unless calls are missing.
    let is_whole = meta.complete() || meta.ending == Ending::Unfinished;
    let last_time = if is_whole { u64::MAX } else { clock.time(horizon) };
    let censuses = Stored::new(file.try_clone()?, censuses, &clock, instants[0].nanos, last_time)
        .filter(|_| generation == 0);
    let decoder = Decoder { file, clock, last_tick: horizon.min(last_tick) };
    let (frame_blocks, mut blocks): (Vec<_>, Vec<_>) =
        blocks.into_iter().partition(|block| block.header.lane == FRAME_LANE);
    read_frames(&decoder, &frame_blocks, &mut meta.stacks)?;
    blocks.retain(|block| block.header.first_time <= decoder.last_tick);
    blocks.sort_by_key(|block| block.header.first_time);
    let mut inherited = family::inherit(path, &mut meta, generation);
    // Without a census, nothing says how much of a mapping the child has in RAM.
    inherited.retain(|event| event.op != Op::Mmap || censuses.is_some());
    let marks = censuses.as_ref().map(Stored::marks).unwrap_or_default();
    let mut trace = Trace::new(path, meta, Native { decoder, blocks, inherited, marks });
    trace.censuses = censuses.map(|censuses| Box::new(censuses) as _);
    Ok(trace)
}

fn read_frames(decoder: &Decoder, blocks: &[Block], stacks: &mut Stacks) -> Result<()> {
    let mut unpacker = Unpacker::default();
    for block in blocks {
        let frames = decoder.records(block, &mut unpacker)?;
        for record in frames.records().filter(|record| record.op == Op::Frame as u8) {
            stacks.push(
                record.address as u32,
                Location { module: record.pool, address: record.size },
            );
        }
        if stacks.id_limit() > MAX_FRAMES {
            bail!(
                "it holds more than {MAX_FRAMES} stack frames; record with fewer TRACEMALLOC_STACKS"
            );
        }
    }
    Ok(())
}

struct Native {
    decoder: Decoder,
    /// In order of their first records' times.
    blocks: Vec<Block>,
    inherited: Vec<Event>,
    marks: Vec<Event>,
}

impl Source for Native {
    fn read(&self, sink: &mut Sink) -> Result<()> {
        if sink(&self.inherited, 0.0).is_break() {
            return Ok(());
        }
        censuses::with_marks(&self.marks, sink, |sink| {
            self.decoder
                .in_parallel(&self.blocks, |decoded| merge::merge(decoded, self.blocks.len(), sink))
        })
    }
}

fn warn(meta: &mut Metadata, warning: impl Into<String>) {
    meta.warnings.push(warning.into());
}
