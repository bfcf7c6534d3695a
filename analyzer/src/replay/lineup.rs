//! Which allocators a replay tries.

use std::path::PathBuf;

use anyhow::{Result, bail};
use tracemalloc_heaps::HEAPS;

use super::Options;
use super::allocator::{ALL_EMBEDDED, Allocator, Kind};
use super::script::LockReason;
use super::system::{Period, System};
use crate::input::{Metadata, Process};

/// The policies of Johnstone and Wilson's study, best first.
const STUDIED: [&str; 8] = [
    "best-fit",
    "first-fit",
    "first-fit:order=fifo",
    "next-fit",
    "double-buddy",
    "first-fit:order=lifo",
    "buddy",
    "simple-segregated",
];

/// Shown beside the real allocators when none is named.
pub const USUAL_HEAPS: [&str; 2] = ["first-fit", "segregated"];

/// Refuses an allocator or an option that cannot work with this trace or with the others.
pub fn parse<'a>(
    names: impl Iterator<Item = &'a str>,
    meta: &Metadata,
    options: &Options,
) -> Result<Vec<Allocator>> {
    let names = names.flat_map(|name| match name.trim() {
        name if name.eq_ignore_ascii_case(ALL_EMBEDDED) => embedded_names(options.policy_only),
        name => vec![name],
    });
    let parse = |name| Allocator::parse(name, &options.library_directories);
    let allocators: Vec<Allocator> = names.map(parse).collect::<Result<_>>()?;
    for Allocator { name, kind } in &allocators {
        match kind {
            Kind::System(System { trim: Some(Period::Nanos(_)), .. }) if !meta.has.time => {
                bail!("this trace has no times for `{name}`; use bytes allocated, as in trim=64M")
            }
            Kind::Embedded(spec) if spec.compacting().is_none() => {}
            _ if options.policy_only => {
                bail!("--policy-only cannot remove the headers of `{name}`; replay it without")
            }
            _ => {}
        }
    }
    if compares_embedded(options)
        && allocators.iter().all(|it| !it.is_embedded())
        && !allocators.is_empty()
    {
        bail!("--heap-size, --smallest-heap and --rank need an embedded heap; add --with embedded");
    }
    if matches!(options.locks, Some(LockReason::Coarse | LockReason::Fine)) && !meta.has.accesses {
        bail!("this trace has no accesses to infer locks from; use `analyze record --accesses`");
    }
    Ok(allocators)
}

fn compares_embedded(options: &Options) -> bool {
    options.heap_size.is_some() || options.smallest_heap || options.rank
}

/// The heaps to use when none is named, if the options are about embedded heaps.
pub fn embedded_only(options: &Options) -> Vec<&'static str> {
    if options.policy_only {
        STUDIED.into()
    } else if compares_embedded(options) || options.ageing.is_some() || options.locks.is_some() {
        vec![ALL_EMBEDDED]
    } else {
        Vec::new()
    }
}

impl Allocator {
    /// The real allocator that the process ran on, with its settings.
    pub(crate) fn recorded(process: &Process, directories: &[PathBuf]) -> Option<Allocator> {
        let (system, name) = System::recorded(process, directories)?;
        Some(Allocator { name, kind: Kind::System(system) })
    }
}

/// Every policy and preset, and every variant of the compacting heap unless `policy_only`.
fn embedded_names(policy_only: bool) -> Vec<&'static str> {
    let fixed = HEAPS.iter().filter(|heap| heap.runs_live()).map(|heap| heap.name);
    let movable = ["compacting", "compacting:variant=small-handles", "compacting:variant=never"];
    fixed.chain(movable.into_iter().filter(|_| !policy_only)).collect()
}
