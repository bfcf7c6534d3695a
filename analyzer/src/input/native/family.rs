//! The other traces of a run, and the blocks that a forked child takes from its parent's.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tracemalloc_trace::{Event, Op};

use super::{open_until, peek, warn};
use crate::heap::HeapState;
use crate::input::{Metadata, Process};

pub const MAX_GENERATIONS: u32 = 64;

/// Every trace in the directory of `path`, whatever its name.
pub fn traces_beside(path: &Path) -> impl Iterator<Item = (PathBuf, Process)> + use<> {
    let sibling = path.to_path_buf();
    let entries = std::fs::read_dir(path.with_file_name(".")).into_iter().flatten().flatten();
    entries.filter_map(move |entry| {
        let path = sibling.with_file_name(entry.file_name());
        let process = path.is_file().then(|| peek(&path).ok())??;
        Some((path, process))
    })
}

/// Whether `other` is another process or program of the run that `process` belongs to.
pub fn is_same_run(process: &Process, other: &Process) -> bool {
    process.run != 0 && process.run == other.run && process.id != other.id
}

/// One [`Op::Inherited`] event for each block that was live in the parent at the fork.
pub(super) fn inherit(path: &Path, meta: &mut Metadata, generation: u32) -> Vec<Event> {
    let Some(fork) = meta.process.forked_from else { return Vec::new() };
    blocks_at_fork(path, meta, fork, generation).unwrap_or_else(|error| {
        warn(meta, format!("the blocks that this process inherited are unknown, so their space counts as free: {error:#}"));
        if meta.complete() {
            meta.ending = crate::input::Ending::Cut;
        }
        Vec::new()
    })
}

fn blocks_at_fork(
    path: &Path,
    meta: &mut Metadata,
    (parent_id, tick): (u64, u64),
    generation: u32,
) -> Result<Vec<Event>> {
    if generation >= MAX_GENERATIONS {
        bail!("it is more than {MAX_GENERATIONS} forks from its program's start");
    }
    let (parent_path, _) = traces_beside(path)
        .find(|(_, process)| process.id == parent_id)
        .context("its parent's trace is not in the same directory")?;
    let parent = open_until(File::open(&parent_path)?, &parent_path, tick, generation + 1)?;
    if !parent.meta.complete() {
        bail!("{} does not hold all that came before the fork", parent_path.display());
    }
    let mut heap = HeapState::new(&parent.meta);
    parent.for_each(|event| _ = heap.apply(event))?;

    let renumber = meta.stacks.absorb(parent.meta.stacks);
    let mut blocks: Vec<_> = heap.live_blocks().map(|(_, block)| block).collect();
    blocks.sort_unstable_by_key(|block| block.born);
    let inherited = blocks.into_iter().map(|block| Event {
        slack: block.slack,
        stack: renumber(block.stack),
        pool: block.pool,
        align_log2: block.align_log2,
        ..Event::new(Op::Inherited, block.address, block.requested)
    });
    Ok(inherited.collect())
}
