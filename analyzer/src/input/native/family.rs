//! The other traces of a run, and the blocks that a forked child takes from its parent's.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use foldhash::HashMap;
use tracemalloc_trace::block::FOLDED_VERSION;
use tracemalloc_trace::{Event, Op};

use super::joined::{self, Joined};
use super::mapped::Mapped;
use super::{Opened, is_part_of_a_trace, peek, warn};
use crate::input::{Ending, Metadata, OwnPool, Process, Stacks};

pub const MAX_GENERATIONS: u32 = 64;

/// Every trace in the directory of `path`, whatever its name.
pub fn traces_beside(path: &Path) -> impl Iterator<Item = (PathBuf, Process)> + use<> {
    let sibling = path.to_path_buf();
    let entries = std::fs::read_dir(path.with_file_name(".")).into_iter().flatten().flatten();
    entries.filter_map(move |entry| {
        let path = sibling.with_file_name(entry.file_name());
        let process =
            (path.is_file() && !is_part_of_a_trace(&path)).then(|| peek(&path).ok())??;
        Some((path, process))
    })
}

/// Whether `other` is another process or program of the run that `process` belongs to.
pub fn is_same_run(process: &Process, other: &Process) -> bool {
    process.run != 0 && process.run == other.run && process.id != other.id
}

/// One [`Op::Inherited`] event for each block that was live in the parent at the fork, and one
/// [`Op::Mmap`] for each of its mappings.
///
/// An ancestor, whose `generation` is above 0, gets its blocks from [`estate_of_parent`] instead.
pub(super) fn inherit(path: &Path, meta: &mut Metadata, generation: u32) -> Vec<Event> {
    if generation > 0 || meta.process.forked_from.is_none() {
        return Vec::new();
    }
    match estate_of_parent(path, &meta.process, meta.shown_pool()) {
        Ok(estate) => estate.pass_to(meta),
        Err(error) => {
            warn(
                meta,
                format!(
                    "the blocks that this process inherited are unknown, so their space counts as free: {error:#}"
                ),
            );
            if meta.complete() {
                meta.ending = Ending::Cut;
            }
            Vec::new()
        }
    }
}

/// The blocks that a process has at a fork, oldest first, then its mappings, and their stacks.
#[derive(Default)]
struct Estate {
    blocks: Vec<Event>,
    stacks: Stacks,
}

impl Estate {
    fn pass_to(self, heir: &mut Metadata) -> Vec<Event> {
        let renumber = heir.stacks.absorb(self.stacks);
        let inherited = self.blocks.into_iter().map(|block| Event {
            slack: block.slack,
            stack: renumber(block.stack),
            pool: block.pool,
            align_log2: block.align_log2,
            ..Event::new(
                if block.op == Op::Mmap { Op::Mmap } else { Op::Inherited },
                block.address,
                block.size,
            )
        });
        inherited.collect()
    }
}

fn estate_of_parent(path: &Path, process: &Process, pool: Option<&OwnPool>) -> Result<Estate> {
    let mut estate = Estate::default();
    for (index, (path, tick)) in ancestors(path, process)?.into_iter().enumerate().rev() {
        let opened = Opened::read(File::open(&path)?, &path, true)?.showing(pool);
        let mut ancestor = opened.into_trace(&path, tick, index as u32 + 1)?;
        if !ancestor.meta.complete() {
            bail!("{} does not hold all that came before the fork", path.display());
        }
        let (mut live, mut position) = (HashMap::default(), 0u64);
        let mut mapped = Mapped::in_units_of(pool.map_or(ancestor.meta.page_size(), |_| 1));
        let mut follow = |event: &Event| {
            mapped.follow(event);
            position += 1;
            event.released().map(|address| live.remove(&address));
            event.acquired().map(|address| live.insert(address, (position, *event)));
        };
        estate.pass_to(&mut ancestor.meta).iter().for_each(&mut follow);
        ancestor.for_each(follow)?;
        let mut blocks: Vec<_> = live.into_values().collect();
        blocks.sort_unstable_by_key(|&(born, _)| born);
        let blocks = blocks
            .into_iter()
            .map(|(_, allocation)| allocation)
            .chain(mapped.into_events())
            .collect();
        estate = Estate { blocks, stacks: ancestor.meta.stacks };
    }
    Ok(estate)
}

/// Each ancestor's trace and the tick at which it forked, from the parent up.
///
/// A build leaves thousands of traces, so none is looked at twice, and none after the last ancestor.
fn ancestors(path: &Path, process: &Process) -> Result<Vec<(PathBuf, u64)>> {
    let (mut unseen, mut seen) = (traces_beside(path), HashMap::default());
    let (mut line, mut fork) = (Vec::new(), process.forked_from);
    while let Some((id, tick)) = fork {
        if line.len() == MAX_GENERATIONS as usize {
            bail!("it is more than {MAX_GENERATIONS} forks from its program's start");
        }
        while !seen.contains_key(&id) {
            let whose = if line.is_empty() { "its parent's" } else { "an ancestor's" };
            let Some((path, process)) = unseen.next() else {
                bail!("{whose} trace is not in the same directory; put it there")
            };
            seen.entry(process.id).or_insert((path, process.forked_from));
        }
        let (path, earlier_fork) = &seen[&id];
        line.push((path.clone(), tick));
        // A folded trace holds what it inherited.
        let file = Joined::open(File::open(path)?, path)?;
        fork = earlier_fork.filter(|_| joined::version(&file) != FOLDED_VERSION);
    }
    Ok(line)
}
