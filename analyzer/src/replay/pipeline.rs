//! From the names of allocators to the report.

use anyhow::{Context, Result};

use super::allocator::Allocator;
use super::embedded::{self, Design};
use super::report::Report;
use super::{Candidate, Goal, Options, Session, Trial, Watcher, lineup, warnings};
use crate::input::Trace;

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
        let mut report = Report {
            results: vec![only.sign(row)],
            ..Report::of_recording(&compiled, meta, options)
        };
        warn(&mut report, options, warnings::about_trace(&compiled, meta, false));
        return Ok(Replayed { report, allocators, baseline: None });
    }
    let session = Session::new(trace, Goal::END, options)?;
    if allocators.is_empty() {
        let names = lineup::default_names(session.compiled(), meta, options);
        allocators = lineup::parse(names.into_iter(), meta, options)?;
    }
    let asked = allocators.len();
    let judges = options.verdict && options.ageing.is_none();
    let baseline = judges.then(|| lineup::add_baseline(&mut allocators, meta, options)).flatten();
    let mut report = session.empty_report();
    warn(&mut report, options, session.warnings(allocators.iter().any(|it| !it.is_embedded())));

    let candidates: Vec<Candidate> = allocators.iter().cloned().map(Into::into).collect();
    let trials: Vec<Trial> =
        session.try_each(&candidates, Watcher::default())?.into_iter().flatten().collect();
    warn(&mut report, options, trials.iter().filter_map(|trial| trial.complaint.clone()));
    warn(&mut report, options, baseline.and_then(|it| session.disagreement(&trials[it])));
    let mut rows: Vec<_> = trials.into_iter().map(|trial| trial.row).collect();
    report.ranking = options.rank.then(|| session.rank(&allocators, &rows)).transpose()?;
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
