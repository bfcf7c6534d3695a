//! A trace that is compiled once, and then tried on any number of allocators.

mod curve;

use std::collections::BTreeSet;
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};

use super::allocator::Allocator;
use super::embedded::{self, Design, Ranking};
use super::report::{Report, Row, Status};
use super::script::{self, Compiled, LockReason, Writer};
use super::system::{self, Bench, Limits};
use super::trial::{Candidate, Goal, Trial, Watcher};
use super::{Options, machine, turns, warnings};
use crate::input::Trace;

pub(crate) struct Session<'a> {
    trace: &'a Trace,
    goal: Goal,
    options: &'a Options,
    compiled: Compiled,
    /// The bench for candidates that keep no blocks apart. It is made on first use.
    bench: OnceLock<Bench>,
    limits: Limits,
    heap_size: Option<u64>,
    locks: LockReason,
}

impl<'a> Session<'a> {
    pub fn new(trace: &'a Trace, goal: Goal, options: &'a Options) -> Result<Session<'a>> {
        let compiled = compile(trace, goal, &BTreeSet::new(), options)?;
        let totals = compiled.script.totals;
        let memory = options.memory_limit.unwrap_or_else(|| machine::available_memory() / 10 * 9);
        // Room for buddies, which can take twice the live bytes before any fragmentation.
        let roomy = (totals.peak_live.min(1 << 40) * 3).next_multiple_of(64 << 10).max(1);
        let locks = match (totals.has_explicit_locks, trace.meta.has.accesses) {
            (true, _) => LockReason::Explicit,
            (false, true) => LockReason::Fine,
            (false, false) => LockReason::None,
        };
        Ok(Session {
            trace,
            goal,
            options,
            compiled,
            bench: OnceLock::new(),
            limits: Limits { patience: options.timeout, memory },
            heap_size: options.heap_size.or(options.rank.then_some(roomy)),
            locks: options.locks.unwrap_or(locks),
        })
    }

    /// A report with the recorded run's figures, and no row or warning yet.
    pub fn empty_report(&self) -> Report {
        Report::of_recording(&self.compiled, &self.trace.meta, self.options)
    }

    /// What can be said before any replay. Workers are used for real allocators.
    pub fn warnings(&self, uses_workers: bool) -> Vec<String> {
        let mut all = warnings::about_trace(&self.compiled, &self.trace.meta, uses_workers);
        let too_large = warnings::about_memory(self.compiled.least_memory(), self.limits.memory);
        all.extend(too_large.filter(|_| uses_workers));
        all
    }

    /// The anonymous RSS that the program really had at the goal.
    pub fn recorded_rss_bytes(&self) -> Option<u64> {
        self.compiled.judged.rss_bytes
    }

    /// A warning if `baseline`, the trial of the recorded allocator, is unlike the recording.
    pub fn disagreement(&self, baseline: &Trial) -> Option<String> {
        warnings::about_accuracy(&self.compiled, baseline)
    }

    /// Whether the process was older than its trace: a forked child, or one that was attached to.
    pub fn has_inherited_blocks(&self) -> bool {
        self.compiled.totals.has_inherited_blocks()
    }

    /// Whether the difference between two rows' `with_faults_nanos` is a fair estimate of what the
    /// program would gain or lose.
    pub fn time_is_fair(&self, baseline: &Row, other: &Row) -> bool {
        let times = baseline.with_faults_nanos.zip(other.with_faults_nanos);
        times.is_some_and(|(before, after)| self.compiled.is_fair_time(before, after))
    }

    /// One trial for each candidate, in their order. It is `None` if `watcher` stopped it.
    ///
    /// An allocator that is missing, crashes, hangs or runs out of memory is a row, and no error.
    pub fn try_each(
        &self,
        candidates: &[Candidate],
        watcher: Watcher,
    ) -> Result<Vec<Option<Trial>>> {
        let mut benches_apart: Vec<(&BTreeSet<u32>, Bench)> = Vec::new();
        for Candidate { allocator, apart } in candidates {
            let name = &allocator.name;
            ensure!(
                apart.is_empty() || !allocator.is_embedded(),
                "blocks can only be kept apart on a real allocator, and `{name}` is embedded"
            );
            if !self.needs_worker(allocator) || watcher.is_stopped() {
                continue;
            }
            if apart.is_empty() && self.bench.get().is_none() {
                _ = self.bench.set(Bench::new(&self.compiled, self.limits)?);
            } else if !apart.is_empty() && benches_apart.iter().all(|it| it.0 != apart) {
                let compiled = compile(self.trace, self.goal, apart, self.options)?;
                benches_apart.push((apart, Bench::new(&compiled, self.limits)?));
            }
        }
        let tell = |done| _ = self.options.progress.inspect(|tell| tell(done, candidates.len()));
        let trials = turns::side_by_side(candidates.len(), self.parallelism(), tell, |index| {
            let Candidate { allocator, apart } = &candidates[index];
            let bench = benches_apart.iter().find(|it| it.0 == apart).map(|it| &it.1);
            let trial = self.try_one(allocator, bench.or(self.bench.get()), watcher);
            if let (Ok(Some(trial)), Some(finished)) = (&trial, watcher.finished) {
                finished(index, trial);
            }
            trial.with_context(|| allocator.cannot_replay())
        });
        trials.into_iter().collect()
    }

    fn try_one(
        &self,
        allocator: &Allocator,
        bench: Option<&Bench>,
        watcher: Watcher,
    ) -> Result<Option<Trial>> {
        let Compiled { script, outside, .. } = &self.compiled;
        if watcher.is_stopped() {
            return Ok(None);
        }
        if let Some(design) = self.design(allocator) {
            let row = embedded::replay(script, design, outside, self.options)?;
            return Ok(Some(allocator.sign(row).into()));
        }
        let system = allocator.system().expect("an allocator is embedded or real");
        let trial = match system::refusal(system, &self.compiled, self.limits) {
            Some(row) => Some(row.into()),
            None => {
                let bench = bench.expect("there is a bench for each that is not refused");
                bench.replay(system, &self.compiled, self.limits, watcher)?
            }
        };
        Ok(trial.map(|Trial { row, judged_rss_bytes, complaint }| {
            let curve = curve::thinned(&row.curve, self.options.points);
            Trial {
                row: allocator.sign(Row { setting: system.shell_words(), curve, ..row }),
                judged_rss_bytes,
                complaint: complaint.map(|rest| format!("{} {rest}", allocator.name)),
            }
        }))
    }

    fn needs_worker(&self, allocator: &Allocator) -> bool {
        let refusal = |system| system::refusal(system, &self.compiled, self.limits);
        allocator.system().is_some_and(|system| refusal(system).is_none())
    }

    fn design(&self, allocator: &Allocator) -> Option<Design> {
        let design = allocator.design(self.options.policy_only, self.heap_size)?;
        Some(Design { locks: self.locks, ..design })
    }

    /// How many replays to run at once. Each gets room for several times the recorded peak RSS,
    /// because allocators differ that much. Without that figure, a multiple of the live bytes is
    /// used.
    fn parallelism(&self) -> usize {
        let live = self.compiled.least_memory();
        turns::at_once(match self.compiled.totals.peak_rss {
            _ if self.options.policy_only => live.saturating_mul(64),
            Some(rss) if self.options.ageing.is_none() => rss.max(live).saturating_mul(4),
            _ => live.saturating_mul(16),
        })
    }

    pub fn rank(&self, allocators: &[Allocator], rows: &[Row]) -> Result<Ranking> {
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
        let (script, size) = (&self.compiled.script, self.heap_size.unwrap_or_default());
        Ok(Ranking { left_out, ..embedded::rank(script, &heaps, size, self.limits.memory)? })
    }
}

fn compile(
    trace: &Trace,
    goal: Goal,
    apart: &BTreeSet<u32>,
    options: &Options,
) -> Result<Compiled> {
    let goal = if options.ageing.is_some() { Goal::END } else { goal };
    let mut compiled = script::compile_for(trace, Writer::new()?, goal, apart)?;
    if let Some(ageing) = options.ageing {
        compiled.script = script::age(&compiled.script, ageing)?;
    }
    Ok(compiled)
}

#[cfg(test)]
mod tests;
