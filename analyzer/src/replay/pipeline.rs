//! From the names of allocators to the report.

use anyhow::{Context, Result};

use super::allocator::Allocator;
use super::embedded::{self, Design};
use super::report::{Recorded, Report, Row};
use super::script::{self, Compiled, Writer};
use super::session::Session;
use super::{Options, lineup, warnings};
use crate::input::{Metadata, Trace};

/// A report without a verdict, and what is needed to give it one.
pub(crate) struct Replayed {
    pub report: Report,
    /// Those of the report's results, and then that of its baseline.
    pub allocators: Vec<Allocator>,
    /// The index of the recorded allocator.
    pub baseline: Option<usize>,
}

pub(crate) fn on_each(
    trace: &Trace,
    names: &[impl AsRef<str>],
    options: &Options,
) -> Result<Replayed> {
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
        return Ok(Replayed { report, allocators, baseline: None });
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
    report.baseline = rows.split_off(asked).pop();
    report.results = rows;
    Ok(Replayed { report, allocators, baseline })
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
