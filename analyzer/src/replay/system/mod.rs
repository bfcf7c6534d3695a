//! Replays on real allocators, each in a fresh worker process.

mod launch;
mod library;
mod plan;
mod settings;
mod shared;
mod slices;
mod supervise;
mod worker;

use anyhow::{Result, bail};

pub use settings::{Period, System};
pub use supervise::Limits;

use super::report::{Point, Row, Status};
use super::script::{Compiled, Outside};
use super::trial::{Trial, Watcher};
use crate::measures::external::{Fragmentation, Tracker};
use crate::words::bytes;
use library::Library;
use plan::Plan;
use shared::Findings;

const LOST_HEAP: &str = "did not reveal its heap size, so its heap size and fragmentation are \
    unknown and its curve shows resident memory instead; the RSS figures are not affected";

/// What all workers of one replay share.
pub struct Bench {
    plan: Plan,
    /// The findings of a worker that made no call. Any memory that another worker has beyond this
    /// is its allocator's.
    idle: Box<Findings>,
}

impl Bench {
    pub fn new(compiled: &Compiled, limits: Limits) -> Result<Bench> {
        let glibc = System { library: Library::Glibc, variables: Vec::new(), trim: None };
        let patience = limits.patience.max(std::time::Duration::from_secs(20));
        let limits = Limits { memory: u64::MAX, patience };
        let idle = supervise::run(&Plan::empty()?, &glibc, limits, Watcher::default())?;
        let idle = idle.expect("nothing stops it");
        if let Some((_, cause)) = idle.failure {
            bail!("replay workers do not run here: {cause}; embedded heaps such as first-fit do");
        }
        Ok(Bench { plan: Plan::new(&compiled.script)?, idle: idle.findings })
    }

    /// `None` if `watcher` stopped it.
    pub fn replay(
        &self,
        system: &System,
        compiled: &Compiled,
        limits: Limits,
        watcher: Watcher,
    ) -> Result<Option<Trial>> {
        let finished = supervise::run(&self.plan, system, limits, watcher)?;
        Ok(finished.map(|finished| match (finished.failure, finished.complaint) {
            (None, said) => self.trial(system, &finished.findings, compiled, said),
            (Some((status, cause)), None) => Row::failed(status, cause).into(),
            (Some((status, cause)), Some(said)) => {
                Row::failed(status, format!("{cause}; it said: {said}")).into()
            }
        }))
    }

    fn trial(
        &self,
        system: &System,
        findings: &Findings,
        compiled: &Compiled,
        said: Option<String>,
    ) -> Trial {
        let mut row = self.row(findings, &compiled.outside);
        let mut complaint = said.map(|said| format!("said: {said}"));
        // For other allocators, the heap size is their resident memory. For glibc, that would be a
        // different measure, so the size is left unknown.
        if system.library == Library::Glibc && findings.knows_heap != 1 {
            (row.peak_heap_bytes, row.final_heap_bytes) = (None, None);
            row.fragmentation = Fragmentation::default();
            let is_news = !self.plan.script.totals.has_pool;
            complaint = complaint.or(is_news.then(|| LOST_HEAP.into()));
        }
        Trial { row, judged_rss_bytes: Some(self.judged_rss(findings, compiled)), complaint }
    }

    fn judged_rss(&self, findings: &Findings, compiled: &Compiled) -> u64 {
        let operations = self.plan.checkpoints[self.plan.goal].point.operations;
        let estimate = compiled.outside.after(operations).anonymous;
        let resident =
            findings.samples[self.plan.goal].anonymous.saturating_sub(self.own(findings));
        resident.saturating_add(compiled.judged.outside_bytes.unwrap_or(estimate))
    }

    /// The anonymous bytes of a worker that are not its allocator's.
    fn own(&self, findings: &Findings) -> u64 {
        self.idle.anonymous_at_start.saturating_add(findings.bookkeeping)
    }

    /// Takes the worker's own memory out of its samples, and puts the program's in.
    fn row(&self, findings: &Findings, outside: &Outside) -> Row {
        let own = self.own(findings);
        let library_code = findings.files_at_start.saturating_sub(self.idle.files_at_start);
        let knows_heap = findings.knows_heap == 1;
        let (mut tracker, mut curve, mut rounds) =
            (Tracker::with_heap_size(), Vec::<Point>::new(), Vec::new());
        let (mut peak_rss, mut previous) = (0, shared::Sample::default());
        for (checkpoint, sample) in self.plan.checkpoints.iter().zip(&findings.samples) {
            let Point { operations, allocated_total, live_bytes, .. } = checkpoint.point;
            let resident = sample.anonymous.saturating_sub(own);
            // A new high-water mark tells of a peak since the previous sample.
            let highest = match sample.high_water > previous.high_water {
                true => sample.high_water.saturating_sub(sample.files).saturating_sub(own),
                false => 0,
            };
            let (highest, outside) = (highest.max(resident), outside.after(operations));
            peak_rss = peak_rss.max(highest.saturating_add(outside.total()));
            tracker.note(allocated_total, live_bytes, resident);
            let done = operations - curve.last().map_or(0, |last| last.operations);
            let nanos = sample.spent.in_calls.saturating_sub(previous.spent.in_calls);
            let point = Point {
                heap_bytes: if knows_heap { sample.heap } else { resident }.max(live_bytes),
                rss_bytes: Some(resident.saturating_add(outside.anonymous)),
                nanos_per_operation: (done > 0).then(|| nanos as f64 / done as f64),
                ..checkpoint.point
            };
            rounds.extend(checkpoint.ends_round.then_some(point));
            curve.push(point);
            previous = *sample;
        }
        let mut row = Row::of_summary(tracker.summary());
        if knows_heap {
            let [average, at_peak_live, at_peak_heap, peak_to_peak] =
                findings.fragmentation.map(|value| Some(value).filter(|value| value.is_finite()));
            row.fragmentation = Fragmentation { average, at_peak_live, at_peak_heap, peak_to_peak };
            row.peak_heap_bytes = Some(findings.peak_heap);
        }
        Row {
            final_heap_bytes: curve.last().map(|last| last.heap_bytes),
            peak_rss_bytes: Some(peak_rss.saturating_add(library_code)),
            final_rss_bytes: curve.last().and_then(|last| last.rss_bytes),
            allocator_nanos: Some(previous.spent.in_calls),
            with_faults_nanos: Some(previous.spent.in_all),
            thread_switches: Some(findings.thread_switches),
            rounds,
            curve,
            ..row
        }
    }
}

/// The row of an allocator for which no worker need be started.
pub fn refusal(system: &System, compiled: &Compiled, limits: Limits) -> Option<Row> {
    if let Library::Missing(known) = system.library {
        let [debian, fedora] = known.packages;
        let problem = format!("install the package {debian} (on Fedora, {fedora})");
        return Some(Row::failed(Status::Unavailable, problem));
    }
    (compiled.least_memory() > limits.memory).then(|| {
        let (live, limit) = (bytes(compiled.least_memory()), bytes(limits.memory));
        let problem = format!("not started: {live} would be live, and the limit is {limit}");
        Row::failed(Status::OutOfMemory, problem)
    })
}
