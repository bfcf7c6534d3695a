//! One replay on one embedded heap, with all that can be measured on the way.

use anyhow::Result;

use super::curve::Curve;
use super::player::{Design, Player};
use crate::measures::external::Tracker;
use crate::replay::clock::{RATE, Spent, Stopwatch, cpu_nanos, timed};
use crate::replay::report::{Compaction, LargestAllocatable, Point, Row, Status};
use crate::replay::script::{Call, Kind, Outside};
use crate::words::{bytes, count};

/// The heap after one call.
#[derive(Clone, Copy, Default)]
struct After {
    live: u64,
    heap: u64,
    largest: u64,
    served: bool,
}

pub struct Measurer {
    player: Player,
    design: Design,
    limit: Option<u64>,
    tracker: Tracker,
    curve: Curve,
    /// After the latest call.
    now: Point,
    spent: Spent,
    highs: Vec<High>,
    largest_sum: u128,
    pauses: Pauses,
    failures: u64,
    first_failure: Option<String>,
    rounds: Vec<Point>,
}

/// The heap at its largest in one batch of calls.
#[derive(Clone, Copy, Default)]
struct High {
    operations: u64,
    heap: u64,
}

/// A row that still lacks its RSS.
pub struct Measured {
    row: Row,
    /// `None` where the heap's size says nothing about a real program's memory.
    highs: Option<Vec<High>>,
}

impl Measured {
    /// Every page below the heap's top counts as resident.
    pub fn with_rss(self, outside: &Outside) -> Row {
        let Measured { mut row, highs: Some(highs) } = self else { return self.row };
        let rss = |heap: u64, operations| heap.saturating_add(outside.after(operations).anonymous);
        for point in row.curve.iter_mut().chain(&mut row.rounds) {
            point.rss_bytes = Some(rss(point.heap_bytes, point.operations));
        }
        let peak = |high: &High| high.heap.saturating_add(outside.after(high.operations).total());
        row.peak_rss_bytes = highs.iter().map(peak).max();
        row.final_rss_bytes = row.final_heap_bytes.map(|heap| rss(heap, u64::MAX));
        row
    }
}

#[derive(Default)]
struct Pauses {
    compactions: u64,
    longest_nanos: u64,
    allocations: u64,
    locked_share_sum: f64,
}

impl Measurer {
    pub fn new(design: Design, points: u64) -> Result<Measurer> {
        let player = design.build()?;
        Ok(Measurer {
            now: Point { heap_bytes: player.level().1, ..Point::default() },
            player,
            design,
            limit: design.spec.limit().map(|limit| limit as u64),
            tracker: Tracker::with_heap_size(),
            curve: Curve::new(points),
            spent: Spent::default(),
            highs: Vec::new(),
            largest_sum: 0,
            pauses: Pauses::default(),
            failures: 0,
            first_failure: None,
            rounds: Vec::new(),
        })
    }

    pub fn play(&mut self, batch: &[Call]) {
        let mut states = vec![After::default(); batch.len()];
        for calls in batch.split_inclusive(|call| call.kind == Kind::RoundEnd) {
            let before = self.spent.in_calls;
            match self.limit {
                None => self.play_quickly(calls, &mut states),
                Some(_) => self.play_watching(calls, &mut states),
            }
            self.account(calls, &states, before);
        }
    }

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
                // Cap the pause at the processor time, in case the thread was preempted.
                let earlier = std::mem::replace(&mut cpu, cpu_nanos());
                let pause = RATE.nanos(ticks, 1).min(cpu - earlier);
                pauses.longest_nanos = pauses.longest_nanos.max(pause);
            }
        }
        stopwatch.stop(&mut self.spent);
    }

    fn account(&mut self, calls: &[Call], states: &[After], nanos_before: u64) {
        let nanos_per_call = (self.spent.in_calls - nanos_before) as f64 / calls.len() as f64;
        let mut high = High::default();
        for (done, (call, state)) in (1..).zip(calls.iter().zip(states)) {
            let now = &mut self.now;
            (now.live_bytes, now.heap_bytes) = (state.live, state.heap);
            now.largest_allocatable_bytes = self.limit.map(|_| state.largest);
            if call.kind.is_operation() {
                now.operations += 1;
                now.allocated_total = now.allocated_total.saturating_add(call.bytes_allocated());
                self.tracker.note(now.allocated_total, state.live, state.heap);
                self.curve.note(now, || nanos_before as f64 + nanos_per_call * f64::from(done));
                self.largest_sum += u128::from(state.largest);
                if state.heap >= high.heap {
                    high = High { operations: now.operations, heap: state.heap };
                }
                if !state.served {
                    self.fail(call, state);
                }
            } else if call.kind == Kind::RoundEnd {
                let (holes, failed_allocations) = (Some(self.player.holes()), Some(self.failures));
                self.rounds.push(Point { holes, failed_allocations, ..*now });
            }
        }
        self.highs.push(high);
    }

    #[cold]
    fn fail(&mut self, call: &Call, state: &After) {
        self.failures += 1;
        self.first_failure.get_or_insert_with(|| {
            let (size, live, at) = (bytes(call.size), bytes(state.live), self.now.operations);
            format!("no room for {size} at operation {}, with {live} live", count(at))
        });
    }

    pub fn finish(mut self) -> Measured {
        if let Err(error) = self.player.ensure_not_starved() {
            let row = Row::failed(Status::OutOfMemory, error.to_string());
            return Measured { row, highs: None };
        }
        let (completed, design, now) = (self.failures == 0, self.design, self.now);
        self.tracker.note(now.allocated_total, now.live_bytes, now.heap_bytes);
        self.highs.push(High { operations: now.operations, heap: now.heap_bytes });
        let curve = self.curve.finish(&now, self.spent.in_calls as f64);
        let final_bytes = self.player.largest_allocatable();
        let lows = curve.iter().filter_map(|point| point.largest_allocatable_bytes);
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
                heap_bytes: movable.buffer_size(),
                locks: design.locks,
                compactions: movable.stats().compactions,
                bytes_moved: movable.stats().bytes_moved,
                longest_pause_nanos: self.pauses.longest_nanos,
                locked_share: movable.locked_share(),
                mean_locked_share: self.pauses.locked_share_sum
                    / self.pauses.allocations.max(1) as f64,
            }),
        };
        let row = Row {
            status: if completed { Status::Completed } else { Status::OutOfMemory },
            problem: self.first_failure,
            allocator_nanos: Some(self.spent.in_calls),
            failed_allocations: Some(self.failures),
            largest_allocatable,
            compaction,
            rounds: self.rounds,
            curve,
            ..Row::of_summary(self.tracker.summary())
        };
        let runs_live = !design.policy_only && compaction.is_none();
        Measured { row, highs: (completed && runs_live).then_some(self.highs) }
    }
}
