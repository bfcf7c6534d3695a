//! Compares two runs, or two moments of one, by measure, size class and site.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use serde::Serialize;

use super::moments::Moment;
use super::sites::{Filter, Grouping, Key, Observed, Selection, Site, StackTotals, by_name};
use crate::input::{Metadata, Trace};
use crate::symbols::{Frame, Symbols};

/// One side of the comparison.
pub struct Side<'a> {
    trace: &'a Trace,
    symbols: &'a Symbols<'a>,
    at: Moment,
    observed: Observed,
    stacks: StackTotals,
    size_classes: StackTotals,
}

impl<'a> Side<'a> {
    pub fn read(
        trace: &'a Trace,
        symbols: &'a Symbols<'a>,
        at: Moment,
        key: Key,
    ) -> Result<Side<'a>> {
        let selection = Selection {
            at,
            filter: Filter::default(),
            cumulative: key.is_cumulative(),
            waste: true,
        };
        let mut verdicts = foldhash::HashMap::default();
        let can_leak = |stack| {
            key == Key::Leaked
                && *verdicts.entry(stack).or_insert_with(|| !symbols.is_kept_by_runtime(stack))
        };
        let (observed, [stacks, size_classes]) = selection.read_with_leaks_of(
            trace,
            [Grouping::Stack, Grouping::SizeClass],
            can_leak,
        )?;
        Ok(Side { trace, symbols, at: selection.at, observed, stacks, size_classes })
    }

    fn describe(&self) -> Described {
        Described {
            trace: self.trace.path.display().to_string(),
            at: self.at.to_string(),
            time_ns: self.trace.meta.has.time.then_some(self.observed.at_moment.time),
        }
    }
}

#[derive(Debug, Serialize)]
pub struct Described {
    pub trace: String,
    pub at: String,
    pub time_ns: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
pub struct Change {
    pub before: Option<u64>,
    pub after: Option<u64>,
    pub change: Option<i128>,
}

impl Change {
    pub(crate) fn new(before: Option<u64>, after: Option<u64>) -> Change {
        let change =
            after.zip(before).map(|(after, before)| i128::from(after) - i128::from(before));
        Change { before, after, change }
    }

    /// For a site or size class, which counts as 0 on a side that does not have it.
    fn of_parts(before: Option<u64>, after: Option<u64>) -> Change {
        Change::new(before.or(Some(0)), after.or(Some(0)))
    }
}

#[derive(Debug, Serialize)]
pub struct Measures {
    pub heap_bytes: Change,
    pub live_bytes: Change,
    pub rounding_bytes: Change,
    pub pinned_bytes: Change,
    pub releasable_bytes: Change,
    pub rss_bytes: Change,
    pub live_blocks: Change,
    /// This and `allocated_bytes` count from the start up to the moment.
    pub allocations: Change,
    pub allocated_bytes: Change,
}

#[derive(Debug, Serialize)]
pub struct Runs {
    pub peak_live_bytes: Change,
    pub peak_heap_bytes: Change,
    pub final_live_bytes: Change,
    pub final_heap_bytes: Change,
    /// Peak to peak.
    pub fragmentation: Ratios,
}

#[derive(Debug, Serialize)]
pub struct Ratios {
    pub before: Option<f64>,
    pub after: Option<f64>,
}

#[derive(Debug, Serialize)]
pub struct SizeClass {
    pub min_size: u64,
    pub max_size: u64,
    #[serde(flatten)]
    pub change: Change,
}

#[derive(Debug, Serialize)]
pub struct SiteChange {
    pub function: String,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub module: Option<String>,
    #[serde(flatten)]
    pub change: Change,
}

#[derive(Debug, Serialize)]
pub struct Diff {
    pub complete: bool,
    pub by: Key,
    pub before: Described,
    pub after: Described,
    /// `None` for two moments of one run.
    pub runs: Option<Runs>,
    pub measures: Measures,
    /// Those that changed, by size.
    pub size_classes: Vec<SizeClass>,
    /// Those that changed, most first. `None` unless both traces have stacks.
    pub sites: Option<Vec<SiteChange>>,
}

pub fn compare(before: &Side, after: &Side, key: Key) -> Diff {
    let change = |of: fn(&Observed, &Metadata) -> Option<u64>| {
        Change::new(
            of(&before.observed, &before.trace.meta),
            of(&after.observed, &after.trace.meta),
        )
    };
    let fragmentation = |side: &Side| side.observed.run.fragmentation.peak_to_peak;
    let runs = Runs {
        peak_live_bytes: change(|it, _| Some(it.run.peak_live_bytes)),
        peak_heap_bytes: change(|it, _| it.run.peak_heap_bytes),
        final_live_bytes: change(|it, _| Some(it.run.final_live_bytes)),
        final_heap_bytes: change(|it, _| it.run.final_heap_bytes),
        fragmentation: Ratios { before: fragmentation(before), after: fragmentation(after) },
    };
    let measures = Measures {
        heap_bytes: change(|it, meta| meta.has.heap_size.then(|| it.at_moment.heap())),
        live_bytes: change(|it, _| Some(it.at_moment.live_requested)),
        rounding_bytes: change(|it, meta| {
            let rounding = it.at_moment.live_allocated.saturating_sub(it.at_moment.live_requested);
            meta.has.allocated.then_some(rounding)
        }),
        pinned_bytes: change(|it, _| Some(it.waste?.pinned_bytes)),
        releasable_bytes: change(|it, _| Some(it.waste?.releasable_bytes)),
        rss_bytes: change(|it, _| Some(it.at_moment.rss?.total)),
        live_blocks: change(|it, _| Some(it.at_moment.live_blocks)),
        allocations: change(|it, _| Some(it.at_moment.allocations)),
        allocated_bytes: change(|it, _| Some(it.at_moment.allocated_total)),
    };
    let both = |holds: fn(&Metadata) -> bool| holds(&before.trace.meta) && holds(&after.trace.meta);
    Diff {
        complete: both(Metadata::complete),
        by: key,
        before: before.describe(),
        after: after.describe(),
        runs: (!std::ptr::eq(before.trace, after.trace)).then_some(runs),
        measures,
        size_classes: size_classes([before, after], key),
        sites: both(|meta| meta.has.stacks).then(|| sites([before, after], key)),
    }
}

fn size_classes(sides: [&Side; 2], key: Key) -> Vec<SizeClass> {
    let [before, after]: [BTreeMap<u32, u64>; 2] = sides.map(|side| {
        side.size_classes
            .stacks()
            .into_iter()
            .map(|(log2, usage)| (log2, usage.weight(key)))
            .collect()
    });
    let classes: BTreeSet<u32> = before.keys().chain(after.keys()).copied().collect();
    let classes = classes.into_iter().map(|log2| SizeClass {
        min_size: if log2 == 0 { 0 } else { (1 << (log2 - 1)) + 1 },
        max_size: 1 << log2,
        change: Change::of_parts(before.get(&log2).copied(), after.get(&log2).copied()),
    });
    classes.filter(|class| class.change.change != Some(0)).collect()
}

fn sites(sides: [&Side; 2], key: Key) -> Vec<SiteChange> {
    // Unnamed functions are matched by offset only if both traces have the same build of the
    // module.
    let [ours, theirs] = sides.map(|side| side.trace.meta.stacks.modules.values());
    let shared = ours.filter(|it| {
        theirs.clone().any(|other| {
            (&it.path, &it.build_id, it.file_stamp)
                == (&other.path, &other.build_id, other.file_stamp)
        })
    });
    let shared: BTreeSet<_> = shared.map(|module| module.path.to_string_lossy()).collect();
    let name = |frame: &Frame| match shared.contains(frame.module.as_str()) {
        true => frame.function.clone(),
        false => frame.lasting_name(),
    };
    let [before, after] =
        sides.map(|side| by_name(&side.stacks, side.symbols, name, |it| it.weight(key)));

    let gone = before.iter().filter(|(name, _)| !after.contains_key(*name));
    let sites = after.iter().chain(gone).map(|(name, share)| {
        let Site { function, file, line, module, .. } = share.site.clone();
        let [before, after] = [&before, &after].map(|side| side.get(name).map(|it| it.amount));
        SiteChange { function, file, line, module, change: Change::of_parts(before, after) }
    });
    let mut sites: Vec<SiteChange> = sites.filter(|site| site.change.change != Some(0)).collect();
    sites.sort_by_key(|site| Reverse(site.change.change.map(i128::abs)));
    sites
}
