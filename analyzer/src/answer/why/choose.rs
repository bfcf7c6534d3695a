//! Picks the process that matters among the traces of several.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::answer::frag::{self, Judged};
use crate::answer::service::Member;
use crate::input::{Trace, native};
use crate::measures::moments::Moment;
use crate::symbols::{self, Symbols};

/// A build leaves thousands of traces. Only this many are read, the largest first.
const MAX_JUDGED: usize = 200;

pub(crate) struct Chosen {
    pub trace: Trace,
    pub judged: Judged,
    /// How many traces there were.
    pub among: usize,
}

impl Chosen {
    pub fn only(trace: Trace, at: Option<&Moment>, naming: &symbols::Options) -> Result<Chosen> {
        let judged = frag::judge(&trace, at, &Symbols::new(&trace.meta.stacks, naming))?;
        Ok(Chosen { trace, judged, among: 1 })
    }
}

/// Picks the trace with the most memory at stake. The errors of unreadable traces go to `skip`. It
/// fails only if no trace can be read.
pub(crate) fn choose(
    paths: &[PathBuf],
    open: impl Fn(&Path) -> Result<Trace>,
    at: Option<&Moment>,
    naming: &symbols::Options,
    skip: impl Fn(&str),
) -> Result<Chosen> {
    let paths = largest_first(paths);
    let (mut best, mut errors) = (None, Vec::new());
    for path in paths.iter().take(MAX_JUDGED) {
        let next = open(path).and_then(|trace| {
            let chosen = Chosen { among: paths.len(), ..Chosen::only(trace, at, naming)? };
            Ok((Member::new(&chosen.trace, &chosen.judged)?.rank(), chosen))
        });
        match next {
            Ok(next) if best.as_ref().is_none_or(|(rank, _)| next.0 < *rank) => best = Some(next),
            Ok(_) => {}
            Err(error) => errors.push(error),
        }
    }
    let Some((_, best)) = best else {
        return Err(errors.into_iter().next().context("there is no trace")?);
    };
    errors.iter().for_each(|error| skip(&format!("{error:#}")));
    if paths.len() > MAX_JUDGED {
        skip(&format!("of {} traces, only the {MAX_JUDGED} largest were read", paths.len()));
    }
    Ok(best)
}

/// Sorts the traces by file size, if there are too many to read all. A forked child's file is small
/// although it inherits its parent's memory, so the parent's size is added to it.
fn largest_first(paths: &[PathBuf]) -> Vec<&PathBuf> {
    if paths.len() <= MAX_JUDGED {
        return paths.iter().collect();
    }
    let sized =
        |path: &PathBuf| (path.metadata().map_or(0, |it| it.len()), native::peek(path).ok());
    let mut all: Vec<_> = paths.iter().map(|path| (path, sized(path))).collect();
    let sizes = all.iter().filter_map(|(_, (size, process))| Some((process.as_ref()?.id, *size)));
    let sizes: HashMap<u64, u64> = sizes.collect();
    all.sort_by_key(|(_, (size, process))| {
        let parent = process.as_ref().and_then(|it| sizes.get(&it.forked_from?.0));
        Reverse(size + parent.unwrap_or(&0))
    });
    all.into_iter().map(|(path, _)| path).collect()
}
