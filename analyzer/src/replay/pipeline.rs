//! From the names of allocators to the report.

use anyhow::{Context, Result};

use super::allocator::Allocator;
use super::embedded::{self, Design};
use super::report::{Recorded, Report, Row};
use super::script::{self, Compiled, Writer};
use super::session::Session;
use super::verdict::{self, Figures, Verdict};
use super::{Options, lineup, warnings};
use crate::input::{Metadata, Trace};

/// Replays `trace` on each allocator named as for `--with`, or on the usual ones if none is.
///
/// An allocator that is missing, crashes, hangs or runs out of memory is a row, and no error.
pub fn run(trace: &Trace, names: &[impl AsRef<str>], options: &Options) -> Result<Report> {
    let meta = &trace.meta;
    let mut allocators = lineup::parse(names.iter().map(AsRef::as_ref), meta, options)?;
    if let [only] = &allocators[..]
        && let Some(design) = in_one_pass(only, options)
    {
        let (compiled, row) = embedded::replay_while_reading(trace, design, options.points)?;
        let row = row.with_context(|| only.cannot_replay())?;
        let mut report =
            Report { results: vec![only.sign(row)], ..empty_report(&compiled, meta, options) };
        warn(&mut report, options, warnings::about_trace(&compiled, meta, false));
        return Ok(report);
    }
    let mut compiled = script::compile(trace, Writer::new()?)?;
    if allocators.is_empty() {
        let names = lineup::default_names(&compiled, meta, options);
        allocators = lineup::parse(names.into_iter(), meta, options)?;
    }
    let asked = allocators.len();
    let judges = options.verdict && options.ageing.is_none();
    let baseline = judges.then(|| lineup::add_baseline(&mut allocators, meta, options)).flatten();
    if let Some(ageing) = options.ageing {
        compiled.script = script::age(&compiled.script, ageing)?;
    }

    let session = Session::new(&compiled, meta, options);
    let uses_workers = allocators.iter().any(|allocator| !allocator.is_embedded());
    let mut report = empty_report(&compiled, meta, options);
    warn(&mut report, options, warnings::about_trace(&compiled, meta, uses_workers));
    let too_large = warnings::about_memory(report.peak_live_bytes, session.limits.memory);
    warn(&mut report, options, too_large.filter(|_| uses_workers));

    let (mut rows, complaints): (Vec<Row>, Vec<_>) =
        session.replay_all(&allocators)?.into_iter().unzip();
    warn(&mut report, options, complaints.into_iter().flatten());
    report.ranking = options.rank.then(|| session.rank(&allocators, &rows)).transpose()?;
    let doubt = baseline.and_then(|it| warnings::about_accuracy(&report.recorded, &rows[it]));
    warn(&mut report, options, doubt);
    if judges {
        report.verdict = judge(trace, &report.recorded, &allocators, &rows, baseline, options)?;
    }
    report.baseline = rows.split_off(asked).pop();
    report.results = rows;
    Ok(report)
}

/// The heap to use, if one pass over the calls gives all that is asked.
fn in_one_pass(allocator: &Allocator, options: &Options) -> Option<Design> {
    let repeats = options.smallest_heap || options.rank || options.ageing.is_some();
    let design = allocator.design(options.policy_only, options.heap_size)?;
    (!repeats && design.spec.compacting().is_none()).then_some(design)
}

fn warn(report: &mut Report, options: &Options, warnings: impl IntoIterator<Item = String>) {
    for warning in warnings {
        options.warn.inspect(|warn| warn(&warning));
        report.warnings.push(warning);
    }
}

fn judge(
    trace: &Trace,
    recorded: &Recorded,
    allocators: &[Allocator],
    rows: &[Row],
    baseline: Option<usize>,
    options: &Options,
) -> Result<Option<Verdict>> {
    let others =
        allocators.iter().zip(rows).enumerate().filter(|(index, _)| Some(*index) != baseline);
    let rivals: Vec<_> =
        others.filter_map(|(_, (it, row))| Some((it.system()?, row, Figures::of(row)?))).collect();
    // Without a replay on the recorded allocator, the run itself has to do.
    let before = baseline.and_then(|it| Figures::of(&rows[it])).or(Figures::of_run(recorded));
    let Some(before) = before.filter(|_| !rivals.is_empty()) else {
        return Ok(None);
    };
    match verdict::best_switch(before, &rivals) {
        Some(switch) => Ok(Some(Verdict::Switch(switch))),
        None => verdict::blame(trace, &options.symbols).map(Some),
    }
}

fn empty_report(compiled: &Compiled, meta: &Metadata, options: &Options) -> Report {
    let (totals, process) = (compiled.script.totals, &meta.process);
    let is_embedded = process.allocator == "embedded";
    let allocator = if is_embedded { &process.allocator_detail } else { &process.allocator };
    Report {
        complete: meta.complete(),
        operations: totals.operations,
        threads: compiled.threads,
        peak_live_bytes: totals.peak_live,
        final_live_bytes: totals.live,
        policy_only: options.policy_only,
        ageing: options.ageing,
        recorded: Recorded {
            allocator: Some(allocator.clone()).filter(|name| !name.is_empty()),
            summary: compiled.summary,
            peak_rss_bytes: compiled.totals.peak_rss,
            final_rss_bytes: compiled.totals.rss.map(|rss| rss.anonymous),
        },
        results: Vec::new(),
        baseline: None,
        ranking: None,
        verdict: None,
        warnings: Vec::new(),
    }
}
