//! From the names of allocators to the report.

use anyhow::{Result, bail};

use super::allocator::{self, ALL_EMBEDDED, Allocator, Kind};
use super::embedded::{self, Design};
use super::report::{Recorded, Report, Row};
use super::script::{self, Compiled, LockReason, Writer};
use super::session::Session;
use super::system::{Period, System};
use super::verdict::{self, Figures, Verdict};
use super::{Options, warnings};
use crate::input::{Metadata, Trace};

/// Replays `trace` on each allocator named as for `--with`, or on the usual ones if none is.
///
/// An allocator that is missing, crashes, hangs or runs out of memory is a row, and no error.
pub fn run(trace: &Trace, names: &[impl AsRef<str>], options: &Options) -> Result<Report> {
    let meta = &trace.meta;
    let mut allocators = parse(names.iter().map(AsRef::as_ref), meta, options)?;
    if let [only] = &allocators[..]
        && let Some(design) = in_one_pass(only, options)
    {
        let (compiled, row) = embedded::replay_while_reading(trace, design, options.points)?;
        let mut report =
            Report { results: vec![only.sign(row)], ..empty_report(&compiled, meta, options) };
        warn(&mut report, options, warnings::about_trace(&compiled, meta, false));
        return Ok(report);
    }
    let mut compiled = script::compile(trace, Writer::new()?)?;
    if allocators.is_empty() {
        allocators = parse(default_names(&compiled, meta, options).into_iter(), meta, options)?;
    }
    let asked = allocators.len();
    let judges = options.verdict && options.ageing.is_none();
    let baseline = judges.then(|| add_baseline(&mut allocators, meta, options)).flatten();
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

fn parse<'a>(
    names: impl Iterator<Item = &'a str>,
    meta: &Metadata,
    options: &Options,
) -> Result<Vec<Allocator>> {
    let names = names.flat_map(|name| match name.trim() {
        ALL_EMBEDDED => allocator::embedded_names(options.policy_only),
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

fn default_names(compiled: &Compiled, meta: &Metadata, options: &Options) -> Vec<&'static str> {
    if options.policy_only {
        allocator::studied_names()
    } else if compares_embedded(options) || options.ageing.is_some() || options.locks.is_some() {
        vec![ALL_EMBEDDED]
    } else {
        allocator::usual_names(meta.has.time, compiled.script.totals.lanes)
    }
}

/// Real allocators are judged against the recorded one. Returns its index, adding it if need be.
fn add_baseline(all: &mut Vec<Allocator>, meta: &Metadata, options: &Options) -> Option<usize> {
    all.iter().find_map(Allocator::system)?;
    let (system, name) = System::recorded(&meta.process, &options.library_directories)?;
    let asked = all.iter().position(|allocator| allocator.system() == Some(&system));
    Some(asked.unwrap_or_else(|| {
        all.push(Allocator { name, kind: Kind::System(system) });
        all.len() - 1
    }))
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
