//! Runs the replays of one script, several at a time.

use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result};

use super::allocator::Allocator;
use super::embedded::{self, Design, Ranking};
use super::report::{Point, Row, Status};
use super::script::{Compiled, LockReason, Outside, Script};
use super::system::{self, Bench, Limits};
use super::{Options, machine};
use crate::input::Metadata;

/// More at once would disturb each other's times.
const MAX_PARALLEL: usize = 4;

pub struct Session<'a> {
    script: &'a Script,
    outside: &'a Outside,
    options: &'a Options,
    pub limits: Limits,
    heap_size: Option<u64>,
    locks: LockReason,
}

impl<'a> Session<'a> {
    pub fn new(compiled: &'a Compiled, meta: &Metadata, options: &'a Options) -> Session<'a> {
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
        let design = allocator.design(self.options.policy_only, self.heap_size)?;
        Some(Design { locks: self.locks, ..design })
    }

    /// Each row comes with any warning from its allocator.
    pub fn replay_all(&self, allocators: &[Allocator]) -> Result<Vec<(Row, Option<String>)>> {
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
                (index, row.with_context(|| allocator.cannot_replay()))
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
        if let Some(design) = self.design(allocator) {
            let row = embedded::replay(self.script, design, self.outside, self.options)?;
            return Ok((allocator.sign(row), None));
        }
        let system = allocator.system().expect("an allocator is embedded or real");
        let (row, complaint) = match (system::refusal(system, self.script, self.limits), bench) {
            (Some(row), _) => (row, None),
            (None, bench) => {
                let bench = bench.expect("there is a bench unless all are refused");
                bench.replay(system, self.outside, self.limits)?
            }
        };
        let curve = thinned(&row.curve, self.options.points);
        let row = allocator.sign(Row { setting: system.shell_words(), curve, ..row });
        Ok((row, complaint.map(|said| format!("{} said: {said}", allocator.name))))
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
