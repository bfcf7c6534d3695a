//! The run from start to end, in the few points that other tools' viewers take.

use anyhow::Result;
use foldhash::HashMap;

use crate::Op;
use crate::heap_state::{HeapState, Step};
use crate::input::Trace;
use crate::measures::timeline::{Point, Thinner, whole_run};

/// Valgrind's Massif keeps as many, and gives a tree to every tenth.
const SAMPLES: u64 = 100;
const DETAILED_EVERY: usize = 10;

#[derive(Debug, Clone, Default)]
pub struct Sample {
    /// Bytes allocated plus bytes freed so far, rounding included.
    pub clock: u64,
    pub live_bytes: u64,
    pub rounding_bytes: u64,
    pub is_peak: bool,
    /// Each stack's live bytes, in the detailed samples.
    pub stacks: Option<Vec<(u32, u64)>>,
}

/// At even steps and at the peak. Reads the trace twice: first for its length and its peak.
pub fn samples(trace: &Trace) -> Result<Vec<Sample>> {
    let (mut peak_bytes, mut peak_position) = (0, 0);
    let end = follow(trace, |heap, _, _| {
        if heap.totals().live_requested > peak_bytes {
            (peak_bytes, peak_position) = (heap.totals().live_requested, heap.totals().position);
        }
    })?;

    let (mut samples, mut live) = (vec![Sample::default()], HashMap::<u32, u64>::default());
    let (interval, mut sampled_at) = (end.div_ceil(SAMPLES - 3).max(1), 0u64);
    follow(trace, |heap, step, clock| {
        for (_, block) in step.ended.iter().chain(&step.displaced) {
            let bytes = live.entry(block.stack).or_default();
            *bytes = bytes.saturating_sub(block.requested);
        }
        if let Some(block) = step.begun.map(|id| heap.block(id)) {
            let bytes = live.entry(block.stack).or_default();
            *bytes = bytes.saturating_add(block.requested);
        }
        let totals = heap.totals();
        let (is_peak, is_last) =
            (totals.position == peak_position, clock == end && sampled_at < end);
        if is_peak || is_last || clock - sampled_at >= interval {
            let detailed = is_peak || is_last || samples.len() % DETAILED_EVERY == 0;
            let stacks = live.iter().map(|(&stack, &bytes)| (stack, bytes)).filter(|it| it.1 > 0);
            samples.push(Sample {
                clock,
                live_bytes: totals.live_requested,
                rounding_bytes: totals.live_allocated.saturating_sub(totals.live_requested),
                is_peak,
                stacks: detailed.then(|| stacks.collect()),
            });
            sampled_at = clock;
        }
    })?;
    Ok(samples)
}

/// Shows `visit` each step with the clock after it, and returns the last reading.
fn follow(trace: &Trace, mut visit: impl FnMut(&HeapState, &Step, u64)) -> Result<u64> {
    let (mut heap, mut clock) = (HeapState::new(&trace.meta), 0u64);
    heap.follow(trace, |heap, event| {
        let step = heap.apply(event);
        let ended = step.ended.iter().chain(&step.displaced).map(|(_, block)| block);
        for block in ended.chain(step.begun.map(|id| heap.block(id))) {
            clock = clock.saturating_add(block.allocated());
        }
        visit(heap, &step, clock);
    })?;
    Ok(clock)
}

pub struct Course<'a> {
    pub points: Vec<Point>,
    /// Each with its time.
    pub markers: Vec<(u64, &'a str)>,
}

/// The totals over time, thinned without losing a peak.
pub fn course(trace: &Trace) -> Result<Course<'_>> {
    const POINTS: usize = 20_000;
    let (mut heap, mut markers) = (HeapState::new(&trace.meta), Vec::new());
    let mut thinner = Thinner::new(&trace.meta.has, POINTS);
    heap.follow(trace, |heap, event| {
        heap.apply(event);
        thinner.after(event, heap.totals());
        if event.op == Op::Marker {
            let name = trace.meta.markers.get(&event.address).map_or("marker", String::as_str);
            markers.push((event.time, name));
        }
    })?;
    Ok(Course { points: whole_run(&trace.meta, thinner.finish(heap.totals()), POINTS), markers })
}
