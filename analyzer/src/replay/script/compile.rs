//! Turns a trace into a script, and measures the recorded run on the way.

use std::collections::BTreeSet;

use anyhow::Result;
use tracemalloc_trace::{Event, Op};

use super::censuses::CensusReader;
use super::lanes::Lanes;
use super::locks::{self, LockReason, Locks};
use super::{Call, Kind, Outside, Script, Writer};
use crate::heap_state::{HeapState, Step, Totals};
use crate::input::Trace;
use crate::measures::external::{Summary, Tracker};
use crate::replay::Goal;

const TICK_NANOS: u64 = 1_000_000;

pub struct Compiled {
    pub script: Script,
    pub summary: Summary,
    pub totals: Totals,
    pub outside: Outside,
    pub judged: Judged,
    pub has_censuses: bool,
    pub threads: u64,
    pub threads_share_lanes: bool,
}

/// The recorded run at the goal.
#[derive(Debug, Clone, Copy)]
pub struct Judged {
    pub is_end: bool,
    /// The anonymous RSS, and the part of it that is not the allocator's.
    pub rss_bytes: Option<u64>,
    pub outside_bytes: Option<u64>,
}

impl Compiled {
    /// The least memory that a worker needs: the live bytes, less those that are never touched.
    pub fn least_memory(&self) -> u64 {
        let resident = self.totals.peak_rss.filter(|_| self.has_censuses);
        self.script.totals.peak_live.min(resident.unwrap_or(u64::MAX))
    }

    /// Whether the change in a worker's time predicts the change in the program's. It does not with
    /// several threads, since a worker runs one at a time and misses their contention; nor if the
    /// worker took longer than the whole program did; nor if the change is within the noise.
    pub fn is_fair_time(&self, before_nanos: u64, after_nanos: u64) -> bool {
        const NOISE_NANOS: u64 = 50_000_000;
        self.script.totals.lanes == 1
            && before_nanos <= self.totals.time
            && before_nanos.abs_diff(after_nanos) > NOISE_NANOS.max(before_nanos / 4)
    }
}

struct Compiler<'a> {
    apart: &'a BTreeSet<u32>,
    writer: Writer,
    lanes: Lanes,
    /// Only for a trace with accesses.
    locks: Option<Locks>,
    /// Only for a trace with censuses.
    censuses: Option<CensusReader<'a>>,
    outside: Outside,
    next_tick: u64,
}

pub fn compile(trace: &Trace, writer: Writer) -> Result<Compiled> {
    compile_for(trace, writer, Goal::END, &BTreeSet::new())
}

/// The blocks of the stacks in `apart` are marked for a pool of their own.
pub fn compile_for(
    trace: &Trace,
    writer: Writer,
    goal: Goal,
    apart: &BTreeSet<u32>,
) -> Result<Compiled> {
    trace.meta.require_every_call()?;
    let (mut heap, mut tracker) = (HeapState::new(&trace.meta), Tracker::new(&trace.meta));
    let mut compiler = Compiler {
        apart,
        lanes: Lanes::default(),
        locks: (trace.meta.has.accesses && writer.keeps_calls()).then(Locks::default),
        censuses: CensusReader::of(trace),
        writer,
        outside: Outside::default(),
        next_tick: TICK_NANOS,
    };
    let mut at_goal = None;
    heap.follow(trace, |heap, event| {
        if heap.totals().position == goal.position {
            at_goal = Some(*heap.totals());
            compiler.tick(heap.totals().time);
            compiler.writer.push(Call::new(Kind::Goal, 0, 0));
        }
        let step = heap.apply(event);
        tracker.after(event, heap.totals());
        match event.op.is_call() || event.op == Op::Inherited {
            true => compiler.call(event, &step, heap),
            false => compiler.observe(event, heap),
        }
    })?;
    compiler.tick(heap.totals().time);
    // Without censuses, the idle time after the last call is unknown, so the worker's final sample
    // is the goal.
    if at_goal.is_none() && trace.censuses.is_some() {
        compiler.writer.push(Call::new(Kind::Goal, 0, 0));
    }
    let judged = Judged {
        is_end: at_goal.is_none(),
        rss_bytes: at_goal.unwrap_or(*heap.totals()).rss.map(|rss| rss.anonymous),
        outside_bytes: goal.outside_bytes,
    };
    let censuses = compiler.censuses.filter(|_| compiler.writer.keeps_calls());
    let mut script = compiler.writer.finish()?;
    if let Some(censuses) = censuses {
        script = censuses.add_touches(&script)?;
    }
    if let Some(locks) = compiler.locks {
        script = locks::with_coarse_locks(script, &locks.locked_for_life())?;
    }
    Ok(Compiled {
        script,
        summary: tracker.finish(heap.totals()),
        totals: *heap.totals(),
        outside: compiler.outside.finish(&trace.meta),
        judged,
        has_censuses: trace.censuses.is_some(),
        threads: compiler.lanes.threads,
        threads_share_lanes: compiler.lanes.overflowed,
    })
}

impl Compiler<'_> {
    #[inline(always)]
    fn tick(&mut self, time: u64) {
        if time >= self.next_tick {
            self.next_tick = time.saturating_add(TICK_NANOS);
            self.writer.push(Call { lane: self.lanes.latest(), ..Call::new(Kind::Tick, 0, time) });
        }
    }

    #[inline(always)]
    fn call(&mut self, event: &Event, step: &Step, heap: &HeapState) {
        let lane = self.lanes.of(event.thread);
        self.tick(event.time);
        if let Some(locks) = &mut self.locks {
            locks.advance();
        }
        Call::repeating(
            event,
            step,
            heap,
            #[inline(always)]
            |call, ended| {
                if let Some(locks) = &mut self.locks {
                    locks.before(&call, &mut self.writer);
                }
                if let Some(censuses) = &mut self.censuses {
                    censuses.call(&call, ended, event);
                }
                let is_apart = call.kind.allocates() && self.apart.contains(&event.stack);
                let traits = call.traits | if is_apart { Call::APART } else { 0 };
                let size_before = ended.map_or(0, |block| block.requested);
                self.writer.push_ending(Call { lane, traits, ..call }, size_before);
            },
        );
    }

    fn observe(&mut self, event: &Event, heap: &HeapState) {
        let lane = self.lanes.latest();
        let emit = |touch| self.writer.push(Call { lane, ..touch });
        let measured = self.censuses.as_mut().and_then(|it| it.observe(event, heap, emit));
        let slot = || heap.find(event.address).map(|id| id.index() as u32);
        match event.op {
            Op::Load | Op::Store | Op::Modify => {
                if let Some(locks) = &mut self.locks {
                    locks.access(slot());
                }
            }
            Op::Lock | Op::Unlock => {
                let kind = if event.op == Op::Lock { Kind::Lock } else { Kind::Unlock };
                if let Some(slot) = slot() {
                    self.writer.push(Call::new(kind, slot, LockReason::Explicit as u64));
                }
            }
            Op::Trim | Op::Mallopt => {
                let kind = if event.op == Op::Trim { Kind::Trim } else { Kind::Mallopt };
                let lane = self.lanes.of(event.thread);
                self.tick(event.time);
                self.writer
                    .push(Call { lane, ..Call::new(kind, event.address as u32, event.size) });
            }
            Op::ThreadStart => _ = self.lanes.start(event.thread),
            Op::ThreadEnd => {
                self.tick(event.time);
                if let Some(lane) = self.lanes.end(event.thread) {
                    self.writer.push(Call { lane, ..Call::new(Kind::Exit, 0, 0) });
                }
            }
            Op::Rss => self.outside.note(heap.totals(), self.writer.totals().operations, measured),
            _ => {}
        }
    }
}
