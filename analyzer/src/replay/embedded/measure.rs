//! One replay on one embedded heap, with all that can be measured on the way.

use std::ops::ControlFlow;

use anyhow::Result;

use super::player::{Design, Player};
use crate::output::text::{bytes, count};
use crate::replay::clock::{RATE, Spent, Stopwatch, cpu_nanos, timed};
use crate::replay::gauge::{Gauge, Pace};
use crate::replay::report::{Compaction, LargestAllocatable, Point, Row, Status};
use crate::replay::script::{Call, Kind, Outside, Script};

/// The heap after one call.
#[derive(Clone, Copy, Default)]
struct After {
    live: u64,
    heap: u64,
    largest: u64,
    served: bool,
}

struct Run<'a> {
    player: Player,
    limit: Option<u64>,
    /// `None` where the heap's size says nothing about a real program's memory.
    outside: Option<&'a Outside>,
    gauge: Gauge,
    pace: Pace,
    /// The latest operation. Its largest allocatable block is the lowest since the last point.
    now: Point,
    /// The allocator's time before each point, and in all.
    nanos_at_point: f64,
    spent: Spent,
    peak_rss: u64,
    largest_sum: u128,
    pauses: Pauses,
    failures: u64,
    first_failure: Option<String>,
    curve: Vec<Point>,
    rounds: Vec<Point>,
}

#[derive(Default)]
struct Pauses {
    compactions: u64,
    longest_nanos: u64,
    allocations: u64,
    locked_share_sum: f64,
}

pub fn measure(
    script: &Script,
    design: Design,
    outside: Option<&Outside>,
    points: u64,
) -> Result<Row> {
    let mut run = Run {
        player: design.build()?,
        limit: design.spec.limit().map(|limit| limit as u64),
        outside,
        gauge: Gauge::new(),
        pace: Pace::new(&script.totals, points),
        now: Point::default(),
        nanos_at_point: 0.0,
        spent: Spent::default(),
        peak_rss: 0,
        largest_sum: 0,
        pauses: Pauses::default(),
        failures: 0,
        first_failure: None,
        curve: Vec::new(),
        rounds: Vec::new(),
    };
    let mut states = Vec::new();
    script.read(|batch| {
        for calls in batch.split_inclusive(|call| call.kind == Kind::RoundEnd) {
            states.resize(calls.len(), After::default());
            let before = run.spent.in_calls;
            match run.limit {
                None => run.play_quickly(calls, &mut states),
                Some(_) => run.play_watching(calls, &mut states),
            }
            run.account(calls, &states, before);
        }
        ControlFlow::Continue(())
    })?;
    Ok(run.finish(design))
}

impl Run<'_> {
    /// Timing each call would cost as much as the call, so the loop is timed as a whole.
    fn play_quickly(&mut self, calls: &[Call], states: &mut [After]) {
        let started = cpu_nanos();
        for (index, (call, state)) in calls.iter().zip(states).enumerate() {
            self.player.look_ahead(&calls[index..]);
            let served = self.player.play(call);
            let (live, heap) = self.player.level();
            *state = After { live, heap, largest: 0, served };
        }
        self.spent.in_calls += cpu_nanos() - started;
    }

    fn play_watching(&mut self, calls: &[Call], states: &mut [After]) {
        let (mut stopwatch, mut cpu) = (Stopwatch::start(), cpu_nanos());
        for (call, state) in calls.iter().zip(states) {
            let (served, ticks) = timed(|| self.player.play(call));
            stopwatch.add(ticks);
            let (live, heap) = self.player.level();
            *state = After { live, heap, largest: self.player.largest_allocatable(), served };
            let Some(stats) = self.player.compacting().filter(|_| call.kind.allocates()) else {
                continue;
            };
            let pauses = &mut self.pauses;
            pauses.allocations += 1;
            pauses.locked_share_sum += stats.locked_blocks as f64 / stats.blocks.max(1) as f64;
            if std::mem::replace(&mut pauses.compactions, stats.compactions) != stats.compactions {
                // The processor time bounds a pause during which another process had its turn.
                let earlier = std::mem::replace(&mut cpu, cpu_nanos());
                let pause = RATE.nanos(ticks, 1).min(cpu - earlier);
                pauses.longest_nanos = pauses.longest_nanos.max(pause);
            }
        }
        stopwatch.stop(&mut self.spent);
    }

    fn account(&mut self, calls: &[Call], states: &[After], nanos_before: u64) {
        let nanos_per_call = (self.spent.in_calls - nanos_before) as f64 / calls.len() as f64;
        let mut highest = 0;
        for (index, (call, state)) in calls.iter().zip(states).enumerate() {
            let now = &mut self.now;
            now.allocated_total = now.allocated_total.saturating_add(call.bytes_allocated());
            (now.live_bytes, now.heap_bytes) = (state.live, state.heap);
            self.gauge.note(now.allocated_total, state.live, state.heap);
            highest = highest.max(state.heap);
            if call.kind == Kind::RoundEnd {
                self.end_round(state);
            }
            if !call.kind.is_operation() {
                continue;
            }
            self.now.operations += 1;
            if !state.served {
                self.fail(call, state);
            }
            if self.limit.is_some() {
                self.largest_sum += u128::from(state.largest);
                let lowest = self.now.largest_allocatable_bytes.get_or_insert(u64::MAX);
                *lowest = state.largest.min(*lowest);
            }
            if self.pace.is_due(self.now.operations, self.now.allocated_total) {
                self.add_point(nanos_before as f64 + nanos_per_call * (index + 1) as f64);
                self.note_rss(std::mem::take(&mut highest));
            }
        }
        self.note_rss(highest);
    }

    /// Every page below the top counts as resident.
    fn rss(&self) -> Option<u64> {
        let outside = self.outside?.after(self.now.operations);
        Some(self.now.heap_bytes.saturating_add(outside.anonymous))
    }

    fn note_rss(&mut self, heap: u64) {
        let outside = self.outside.map(|all| all.after(self.now.operations)).unwrap_or_default();
        self.peak_rss = self.peak_rss.max(heap.saturating_add(outside.total()));
    }

    fn add_point(&mut self, nanos: f64) {
        let operations = self.now.operations - self.curve.last().map_or(0, |last| last.operations);
        let elapsed = nanos - std::mem::replace(&mut self.nanos_at_point, nanos);
        let nanos_per_operation = Some(elapsed / operations as f64);
        self.curve.push(Point { rss_bytes: self.rss(), nanos_per_operation, ..self.now });
        self.now.largest_allocatable_bytes = None;
    }

    fn end_round(&mut self, state: &After) {
        self.rounds.push(Point {
            rss_bytes: self.rss(),
            largest_allocatable_bytes: self.limit.map(|_| state.largest),
            holes: Some(self.player.holes()),
            failed_allocations: Some(self.failures),
            ..self.now
        });
    }

    #[cold]
    fn fail(&mut self, call: &Call, state: &After) {
        self.failures += 1;
        self.first_failure.get_or_insert_with(|| {
            let (size, live, at) = (bytes(call.size), bytes(state.live), self.now.operations);
            format!("no room for {size} at operation {}, with {live} live", count(at))
        });
    }

    fn finish(mut self, design: Design) -> Row {
        let completed = self.failures == 0;
        let final_bytes = self.player.largest_allocatable();
        let lows = self.curve.iter().filter_map(|point| point.largest_allocatable_bytes);
        let mean = self.largest_sum.checked_div(self.now.operations.into());
        let largest_allocatable = self.limit.map(|heap_bytes| LargestAllocatable {
            heap_bytes,
            lowest_bytes: lows.min().unwrap_or(final_bytes),
            mean_bytes: mean.map_or(final_bytes, |mean| mean as u64),
            final_bytes,
        });
        let compaction = match &self.player {
            Player::Fixed(_) => None,
            Player::Movable(movable) => Some(Compaction {
                heap_bytes: self.limit.unwrap_or(movable.stats().capacity as u64),
                locks: design.locks,
                compactions: movable.stats().compactions,
                bytes_moved: movable.stats().bytes_moved,
                longest_pause_nanos: self.pauses.longest_nanos,
                locked_share: movable.locked_share(),
                mean_locked_share: self.pauses.locked_share_sum
                    / self.pauses.allocations.max(1) as f64,
            }),
        };
        Row {
            status: if completed { Status::Completed } else { Status::OutOfMemory },
            peak_rss_bytes: self.outside.filter(|_| completed).map(|_| self.peak_rss),
            final_rss_bytes: self.rss().filter(|_| completed),
            problem: self.first_failure,
            allocator_nanos: Some(self.spent.in_calls),
            failed_allocations: Some(self.failures),
            largest_allocatable,
            compaction,
            rounds: self.rounds,
            curve: self.curve,
            ..Row::of_summary(self.gauge.summary())
        }
    }
}
