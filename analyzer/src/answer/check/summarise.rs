//! Takes every measure of a trace in one reading.

use anyhow::Result;
use foldhash::HashMap;

use super::summary::{Checked, Reading, Readings, Summary};
use super::{Measure, Number};
use crate::heap_state::{Block, HeapState, Hold, Snapshot, Step};
use crate::input::{Ending, Metadata, Trace};
use crate::measures::moments::{Finder, Moment};
use crate::measures::sites::{Key, SetApart, StackTotals, Suppressions, Tracker, Usage, by_name};
use crate::measures::{external, waste};
use crate::symbols::{Frame, Pattern, Symbols};
use crate::words::file_name;

/// Each of `functions` gets measures of its own, summed over all stacks that pass through it.
pub fn summarise(
    trace: &Trace,
    symbols: &Symbols,
    functions: &[&str],
    suppressions: &Suppressions,
) -> Result<Checked> {
    let (meta, mut heap) = (&trace.meta, HeapState::new(&trace.meta));
    let mut find = |moment| Finder::new(&moment, meta, &mut heap).ok();
    let mut finders = [find(Moment::PeakLive), find(Moment::PeakHeap), find(Moment::Worst)];
    let (mut peaks, mut calls) = (external::Tracker::new(meta), Tracker::default());
    let mut threads: HashMap<u32, Level> = HashMap::default();
    let mut watched: Vec<Watched> =
        functions.iter().map(|it| Watched::new(it, &mut heap)).collect();
    heap.follow(trace, |heap, event| {
        let step = heap.apply(event);
        finders.iter_mut().flatten().for_each(|finder| finder.after(event, heap));
        peaks.after(event, heap.totals());
        calls.after(event, &step, heap);
        for (block, begins) in changes(&step, heap) {
            threads.entry(block.thread).or_default().change(&block, begins);
            watched.iter_mut().for_each(|it| it.change(&block, begins, symbols, heap));
        }
    })?;

    let totals_at = |finder: &Option<Finder>| -> Result<Option<StackTotals>> {
        finder.as_ref().map(|finder| Ok(totals_of(&finder.snapshot(&heap)?, meta))).transpose()
    };
    let mut leaks = StackTotals::default();
    leaks.add_leaks(&heap, |_| true);
    SetApart::take(&mut leaks, symbols, Key::Leaked, suppressions, true);
    let shares = Shares {
        at_peak_live: totals_at(&finders[0])?.unwrap_or_default(),
        at_worst: totals_at(&finders[2])?.filter(|_| Key::Pinned.is_known(meta)),
        leaks,
        calls: calls.totals,
    };

    let mut measures = shares.readings(symbols);
    let (peaks, at_peak_heap) = (peaks.finish(heap.totals()), totals_at(&finders[1])?);
    let wasted = |usage: &Usage| usage.rounding_bytes.saturating_add(usage.pinned_bytes);
    let held = |usage: &Usage| usage.live_bytes.saturating_add(wasted(usage));
    // A heap often reaches its peak only after the blocks that made it grow are gone.
    let at_either_peak = |value, amount: &dyn Fn(&Usage) -> u64| {
        let mut either = reading(Some(&shares.at_peak_live), symbols, amount);
        either.raise_sites(reading(at_peak_heap.as_ref(), symbols, amount));
        if at_peak_heap.is_some() { Reading { value, ..either } } else { Reading::default() }
    };
    let ratio = peaks.fragmentation.peak_to_peak.map(|ratio| Number((ratio * 1e4).round() / 1e4));
    measures
        .insert(Measure::PeakHeap, at_either_peak(peaks.peak_heap_bytes.map(Number::from), &held));
    measures.insert(Measure::Fragmentation, at_either_peak(ratio, &wasted));

    let functions = watched.iter().filter(|_| meta.has.stacks).map(|function| {
        let at_peak_live = totals_of(&heap.snapshot(function.peak), meta);
        let shares = Shares { at_peak_live, ..shares.clone() }.through(&function.pattern, symbols);
        (function.pattern.to_string(), shares.readings(symbols))
    });
    let busy = threads.values().filter(|it| it.allocated >= heap.totals().allocated_total / 100);
    let at_end = Key::Pinned.is_known(meta).then(|| waste::split(&heap.snapshot_now(), meta));
    let summary = Summary {
        busy_threads: busy.count() as u64,
        pinned_at_end: at_end.map(|split| split.total.pinned_bytes),
        threads: threads.len() as u64,
        thread_peaks: threads.values().fold(0, |sum, level| sum.saturating_add(level.peak)),
        measures,
        functions: functions.collect(),
        memory: Default::default(),
    };
    Ok(Checked {
        trace: trace.path.display().to_string(),
        program: Some(file_name(&meta.process.executable))
            .filter(|it| !it.is_empty())
            .unwrap_or("program")
            .into(),
        complete: meta.complete(),
        problem: problem(meta, heap.totals().allocations),
        summary,
        warnings: symbols.warnings(),
    })
}

fn problem(meta: &Metadata, allocations: u64) -> Option<String> {
    Some(match &meta.ending {
        Ending::Unfinished => {
            "the trace is incomplete: its program still runs, crashed or was killed".into()
        }
        Ending::Stopped(cause) => {
            format!("the trace is incomplete: recording stopped early ({cause})")
        }
        Ending::Cut => "the trace is incomplete: it is cut or damaged".into(),
        _ if !meta.process.shadowed_by.is_empty() => {
            format!("the trace is incomplete: {} has a malloc of its own", meta.process.shadowed_by)
        }
        _ if allocations == 0 => "the trace is empty: it holds no allocation".into(),
        _ => return None,
    })
}

/// The blocks that a step ended, then the one that it began.
#[inline]
fn changes(step: &Step, heap: &HeapState) -> impl Iterator<Item = (Block, bool)> + use<> {
    let ended = [step.ended, step.displaced].into_iter().flatten().map(|(_, block)| (block, false));
    ended.chain(step.begun.map(|id| (*heap.block(id), true)))
}

#[derive(Default)]
struct Level {
    live: u64,
    peak: u64,
    allocated: u64,
}

impl Level {
    /// Returns whether this is a new peak.
    #[inline]
    fn change(&mut self, block: &Block, begins: bool) -> bool {
        self.live = match begins {
            true => self.live.saturating_add(block.requested),
            false => self.live.saturating_sub(block.requested),
        };
        self.allocated = self.allocated.saturating_add(if begins { block.requested } else { 0 });
        let is_peak = self.live > self.peak;
        self.peak = self.peak.max(self.live);
        is_peak
    }
}

/// Tracks one function's own peak of live bytes, which need not coincide with the heap's.
struct Watched {
    pattern: Pattern,
    stacks: HashMap<u32, bool>,
    level: Level,
    peak: Hold,
}

impl Watched {
    fn new(name: &str, heap: &mut HeapState) -> Watched {
        let (stacks, level) = Default::default();
        Watched { pattern: name.into(), stacks, level, peak: heap.new_hold() }
    }

    fn change(&mut self, block: &Block, begins: bool, symbols: &Symbols, heap: &mut HeapState) {
        let is_ours = || symbols.passes_through(block.stack, &self.pattern);
        if *self.stacks.entry(block.stack).or_insert_with(is_ours)
            && self.level.change(block, begins)
        {
            heap.hold(self.peak);
        }
    }
}

fn totals_of(snapshot: &Snapshot, meta: &Metadata) -> StackTotals {
    let mut totals = StackTotals::default();
    totals.add_snapshot(snapshot, meta, |_| true);
    totals
}

/// The totals by stack from which the per-function measures are computed.
#[derive(Clone)]
struct Shares {
    at_peak_live: StackTotals,
    at_worst: Option<StackTotals>,
    leaks: StackTotals,
    calls: StackTotals,
}

impl Shares {
    fn through(mut self, function: &Pattern, symbols: &Symbols) -> Shares {
        let always = [&mut self.at_peak_live, &mut self.leaks, &mut self.calls];
        for totals in always.into_iter().chain(&mut self.at_worst) {
            totals.retain(|stack, _| symbols.passes_through(stack, function));
        }
        self
    }

    fn readings(&self, symbols: &Symbols) -> Readings {
        let sources = [
            (Measure::PeakLive, Some(&self.at_peak_live), Key::Live),
            (Measure::Pinned, self.at_worst.as_ref(), Key::Pinned),
            (Measure::Leaked, Some(&self.leaks), Key::Leaked),
            (Measure::Allocations, Some(&self.calls), Key::Count),
            (Measure::Allocated, Some(&self.calls), Key::Bytes),
        ];
        let read = |totals, key| reading(totals, symbols, |usage| usage.weight(key));
        sources.into_iter().map(|(measure, totals, key)| (measure, read(totals, key))).collect()
    }
}

fn reading(
    totals: Option<&StackTotals>,
    symbols: &Symbols,
    amount: impl Fn(&Usage) -> u64,
) -> Reading {
    let Some(totals) = totals else { return Reading::default() };
    let mut reading = Reading { value: Some(amount(&totals.sum()).into()), ..Reading::default() };
    for (name, share) in by_name(totals, symbols, Frame::lasting_name, amount) {
        reading.sites.insert(name.clone(), share.amount);
        reading.places.insert(name, share.site);
    }
    reading
}
