//! One call of replay, from the names to the report.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, bail};

use super::allocator::{self, ALL_EMBEDDED, Allocator, Kind};
use super::embedded::{self, Design, Ranking};
use super::report::{Point, Recorded, Report, Row, Status};
use super::script::{self, Compiled, LockReason, Outside, Script};
use super::system::{self, Bench, Limits, Period, System};
use super::verdict::{self, Figures, Verdict};
use super::{Options, machine, warnings};
use crate::input::{Metadata, Trace};

/// More at once would disturb each other's times.
const MAX_PARALLEL: usize = 4;

/// Replays `trace` on each allocator named as for `--with`, or on the usual ones if none is.
///
/// An allocator that is missing, crashes, hangs or runs out of memory is a row, and no error.
pub fn run(trace: &Trace, names: &[impl AsRef<str>], options: &Options) -> Result<Report> {
    let meta = &trace.meta;
    let mut allocators = parse(names.iter().map(AsRef::as_ref), meta, options)?;
    let mut compiled = script::compile(trace)?;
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
    if let Some(baseline) = baseline {
        let doubt = warnings::about_accuracy(&report.recorded, &rows[baseline]);
        warn(&mut report, options, doubt);
        report.verdict = judge(trace, &allocators, &rows, baseline, options)?;
    }
    report.baseline = rows.split_off(asked).pop();
    report.results = rows;
    Ok(report)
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
    allocators: &[Allocator],
    rows: &[Row],
    baseline: usize,
    options: &Options,
) -> Result<Option<Verdict>> {
    let others = allocators.iter().zip(rows).enumerate().filter(|(index, _)| *index != baseline);
    let rivals: Vec<_> =
        others.filter_map(|(_, (it, row))| Some((it.system()?, row, Figures::of(row)?))).collect();
    let Some(before) = Figures::of(&rows[baseline]).filter(|_| !rivals.is_empty()) else {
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

struct Session<'a> {
    script: &'a Script,
    outside: &'a Outside,
    options: &'a Options,
    limits: Limits,
    heap_size: Option<u64>,
    locks: LockReason,
}

impl<'a> Session<'a> {
    fn new(compiled: &'a Compiled, meta: &Metadata, options: &'a Options) -> Session<'a> {
        let Compiled { script, outside, .. } = compiled;
        let memory = options.memory_limit.unwrap_or_else(|| machine::available_memory() / 10 * 9);
        // Room for buddies, which can take twice the live bytes before any fragmentation.
        let roomy = (script.totals.peak_live.min(1 << 40) * 3).next_multiple_of(64 << 10).max(1);
        let locks = match (script.totals.has_explicit_locks, meta.has.accesses) {
            (true, _) => LockReason::Explicit,
            (false, true) => LockReason::Fine,
            (false, false) => LockReason::None,
        };
        Session {
            script,
            outside,
            options,
            limits: Limits { patience: options.timeout, memory },
            heap_size: options.heap_size.or(options.rank.then_some(roomy)),
            locks: options.locks.unwrap_or(locks),
        }
    }

    fn design(&self, allocator: &Allocator) -> Option<Design> {
        let Kind::Embedded(spec) = allocator.kind else { return None };
        let design = Design { spec, policy_only: self.options.policy_only, locks: self.locks };
        Some(self.heap_size.map_or(design, |bytes| design.with_limit(bytes)))
    }

    /// Each row comes with any warning from its allocator.
    fn replay_all(&self, allocators: &[Allocator]) -> Result<Vec<(Row, Option<String>)>> {
        let mut systems = allocators.iter().filter_map(Allocator::system);
        let needs_bench = systems.any(|it| system::refusal(it, self.script, self.limits).is_none());
        let bench = needs_bench.then(|| Bench::new(self.script, self.limits)).transpose()?;
        let (next, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let progress =
            |done| _ = self.options.progress.inspect(|tell| tell(done, allocators.len()));
        let take_turns = || {
            let indices = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
            let turns = indices.map_while(|index| Some((index, allocators.get(index)?)));
            let replayed = turns.map(|(index, allocator)| {
                let row = self.replay(allocator, bench.as_ref());
                progress(done.fetch_add(1, Ordering::Relaxed) + 1);
                (index, row.with_context(|| format!("cannot replay on {}", allocator.name)))
            });
            replayed.collect::<Vec<_>>()
        };
        progress(0);
        let mut rows: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..self.parallelism()).map(|_| scope.spawn(take_turns)).collect();
            threads.into_iter().flat_map(|it| it.join().expect("no replay panics")).collect()
        });
        rows.sort_by_key(|row| row.0);
        rows.into_iter().map(|row| row.1).collect()
    }

    /// Several at once only where each could take sixteen times the live bytes.
    fn parallelism(&self) -> usize {
        let scale = if self.options.policy_only { 64 } else { 16 };
        let each = self.script.totals.peak_live.saturating_mul(scale).max(1);
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        ((machine::available_memory() / each) as usize).clamp(1, cores.min(MAX_PARALLEL))
    }

    fn replay(
        &self,
        allocator: &Allocator,
        bench: Option<&Bench>,
    ) -> Result<(Row, Option<String>)> {
        let (row, complaint) = match (&allocator.kind, self.design(allocator)) {
            (_, Some(design)) => {
                (embedded::replay(self.script, design, self.outside, self.options)?, None)
            }
            (Kind::System(system), _) => {
                let (mut row, complaint) = match system::refusal(system, self.script, self.limits) {
                    Some(row) => (row, None),
                    None => {
                        bench.context("no workers")?.replay(system, self.outside, self.limits)?
                    }
                };
                row.curve = thinned(&row.curve, self.options.points);
                (Row { setting: system.shell_words(), ..row }, complaint)
            }
            (Kind::Embedded(_), None) => unreachable!("every embedded heap has a design"),
        };
        let name = &allocator.name;
        let row = Row { allocator: name.clone(), embedded: allocator.is_embedded(), ..row };
        Ok((row, complaint.map(|said| format!("{name} said: {said}"))))
    }

    fn rank(&self, allocators: &[Allocator], rows: &[Row]) -> Result<Ranking> {
        let (mut heaps, mut left_out) = (Vec::new(), Vec::new());
        for (allocator, row) in allocators.iter().zip(rows) {
            match self.design(allocator) {
                Some(design) if row.status == Status::Completed => {
                    heaps.push((allocator.name.as_str(), design));
                }
                Some(_) => left_out.push(allocator.name.clone()),
                None => {}
            }
        }
        let size = self.heap_size.unwrap_or_default();
        Ok(Ranking { left_out, ..embedded::rank(self.script, &heaps, size, self.limits.memory)? })
    }
}

/// Keeps the highest point of each stretch, with the stretch's mean time, and the last point.
fn thinned(curve: &[Point], points: u64) -> Vec<Point> {
    let Some((last, rest)) = curve.split_last() else { return Vec::new() };
    let stretches = rest.chunks((rest.len() as u64).div_ceil(points.max(1)).max(1) as usize);
    let highest = stretches.filter_map(|stretch| {
        let times = stretch.iter().filter_map(|point| point.nanos_per_operation);
        let count = times.clone().count();
        let nanos_per_operation = (count > 0).then(|| times.sum::<f64>() / count as f64);
        Some(Point { nanos_per_operation, ..*stretch.iter().max_by_key(|it| it.heap_bytes)? })
    });
    highest.chain([*last]).collect()
}
