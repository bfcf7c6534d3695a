//! Picks the process that matters among the traces of several.

use std::cmp::Reverse;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::answer::frag::{self, Judged};
use crate::answer::service::Member;
use crate::input::Trace;
use crate::measures::moments::Moment;
use crate::symbols::{self, Symbols};

/// A build leaves thousands of traces. Only this many are read, the largest files first.
const MAX_JUDGED: usize = 64;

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

/// The one with the most memory at stake. A trace that cannot be judged is passed to `skip`, unless
/// that holds for all.
pub(crate) fn choose(
    paths: &[PathBuf],
    open: impl Fn(&Path) -> Result<Trace>,
    at: Option<&Moment>,
    naming: &symbols::Options,
    skip: impl Fn(&str),
) -> Result<Chosen> {
    let mut paths: Vec<&PathBuf> = paths.iter().collect();
    paths.sort_by_cached_key(|&path| {
        (Reverse(path.metadata().map_or(u64::MAX, |it| it.len())), path)
    });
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
        skip(&format!("of {} traces, only the {MAX_JUDGED} largest files were read", paths.len()));
    }
    Ok(best)
}
