//! Finds the sites whose memory keeps rising, unlike a warm-up that stops or a full cache that
//! churns.
//!
//! Each stack's bytes are noted at checkpoints, evenly spaced in *work*: the run's time without its
//! waits. A site's *floor* at a checkpoint is the least that it holds from then on, so bursts do
//! not raise it. A site is rising if its floor went up in each of the last four sixths of the work.

mod past;

use foldhash::HashMap;

use crate::heap_state::{HeapState, MappingKind};
use crate::input::marks_census;
use crate::{Event, Op};

/// A longer gap between two calls is a wait, and counts as only this much work.
pub(crate) const LONGEST_GAP_NANOS: u64 = 100_000_000;
/// With less work than this, a leak looks the same as the program's start-up.
const SHORTEST_WORK_NANOS: u64 = 400_000_000;
const FIRST_STEP_NANOS: u64 = 16_000_000;
/// At this many checkpoints, every other one is dropped and the step doubles.
const MAX_CHECKPOINTS: usize = 48;
const SEGMENTS: usize = 6;

#[derive(Clone)]
struct Checkpoint {
    position: u64,
    time: u64,
    work: u64,
    /// Each stack's mapped bytes, and its live bytes if they exceed 1/65,536 of the total.
    stacks: Vec<(u32, u64)>,
}

#[derive(Clone)]
pub(crate) struct Tracker {
    checkpoints: Vec<Checkpoint>,
    step: u64,
    work: u64,
    due: u64,
    pub last_call: u64,
}

/// A site whose bytes rose for as long as the program worked.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Rise {
    pub site: u32,
    /// The site's bytes before it began to rise, extrapolated backwards.
    pub from_bytes: u64,
    /// What its floor gained in the last two thirds of the work.
    pub recent_bytes: u64,
    pub bytes_per_second: f64,
    /// The time of the checkpoint before its last increase.
    pub until_ns: u64,
}

/// Whether the event shows that the program is working, and not waiting.
#[inline]
pub(crate) fn is_work(event: &Event, heap: &HeapState) -> bool {
    event.op.is_call()
        || matches!(event.op, Op::Mmap | Op::Munmap | Op::RemapTo)
        // The tracer reads RSS during a call, so this stands for a call that the sample left out.
        || event.op == Op::Rss && heap.is_sample() && !marks_census(event)
}

impl Tracker {
    pub fn new() -> Tracker {
        let step = FIRST_STEP_NANOS;
        Tracker { checkpoints: Vec::new(), step, work: 0, due: step, last_call: 0 }
    }

    /// Whether the calls up to `time` can be skipped: no wait and no checkpoint falls among them.
    #[inline]
    pub fn can_skip_to(&self, time: u64) -> bool {
        let span = time.saturating_sub(self.last_call);
        span <= LONGEST_GAP_NANOS && self.work + span < self.due
    }

    #[inline]
    pub fn advance(&mut self, time: u64) {
        let last = std::mem::replace(&mut self.last_call, time);
        self.work += time.saturating_sub(last).min(LONGEST_GAP_NANOS);
    }

    /// Call it after each event that [`is_work`].
    #[inline]
    pub fn after_work(&mut self, heap: &HeapState) {
        self.advance(heap.totals().time);
        if self.work >= self.due {
            self.note(heap);
        }
    }

    #[cold]
    fn note(&mut self, heap: &HeapState) {
        let totals = heap.totals();
        let mut stacks = heap.stacks_above(totals.live_requested >> 16);
        let mut mapped: HashMap<u32, u64> = HashMap::default();
        for (range, mapping) in heap.mappings().iter() {
            if mapping.kind != MappingKind::Reserved {
                *mapped.entry(mapping.stack).or_default() += range.end - range.start;
            }
        }
        stacks.extend(mapped);
        let (position, time, work) = (totals.position, totals.time, self.work);
        self.checkpoints.push(Checkpoint { position, time, work, stacks });
        if self.checkpoints.len() == MAX_CHECKPOINTS {
            let mut is_kept = true;
            self.checkpoints.retain(|_| {
                is_kept = !is_kept;
                is_kept
            });
            self.step *= 2;
        }
        self.due = self.work + self.step;
    }

    /// The sites that were still rising at `position`, with `recent_bytes` of at least
    /// `least_bytes`.
    pub fn rises(
        &self,
        position: u64,
        least_bytes: u64,
        mut site_of: impl FnMut(u32) -> u32,
    ) -> Vec<Rise> {
        let known = self.checkpoints.partition_point(|it| it.position <= position);
        let checkpoints = &self.checkpoints[..known];
        let Some(last) = checkpoints.last().filter(|last| last.work >= SHORTEST_WORK_NANOS) else {
            return Vec::new();
        };
        let mut by_stack: HashMap<u32, Vec<u64>> = HashMap::default();
        // Finding a stack's site is slow, so skip the stacks that hold little at the last
        // checkpoint.
        for &(stack, _) in last.stacks.iter().filter(|it| it.1 >= least_bytes >> 10) {
            by_stack.insert(stack, vec![0; known]);
        }
        for (index, checkpoint) in checkpoints.iter().enumerate() {
            for &(stack, bytes) in &checkpoint.stacks {
                let sum = by_stack.get_mut(&stack).map(|series| &mut series[index]);
                sum.into_iter().for_each(|sum| *sum = sum.saturating_add(bytes));
            }
        }
        let mut by_site: HashMap<u32, Vec<u64>> = HashMap::default();
        for (stack, series) in by_stack {
            let sums = by_site.entry(site_of(stack)).or_insert_with(|| vec![0; known]);
            sums.iter_mut().zip(series).for_each(|(sum, more)| *sum = sum.saturating_add(more));
        }
        let rises =
            by_site.into_iter().filter_map(|(site, series)| rise(site, &series, checkpoints));
        rises.filter(|rise| rise.recent_bytes >= least_bytes).collect()
    }
}

fn rise(site: u32, series: &[u64], checkpoints: &[Checkpoint]) -> Option<Rise> {
    let last = series.len().checked_sub(1).filter(|&last| last >= 2 * SEGMENTS)?;
    // The floor is taken at the start of each segment.
    let start = |segment: usize| last * segment / SEGMENTS;
    let floor =
        |segment: usize| series[start(segment).min(last - 1)..].iter().min().copied().unwrap_or(0);
    let recent_bytes = floor(SEGMENTS) - floor(2);
    let steps = |segment| floor(segment + 1) - floor(segment);
    let mean_step = recent_bytes / (SEGMENTS as u64 - 2);
    // The last floor is taken one checkpoint early, which shortens the last step.
    let last_length = (last - start(SEGMENTS - 1)) as u64;
    let keeps_pace = steps(SEGMENTS - 1) >= mean_step / 2 / last_length * (last_length - 1);
    let is_even = (2..SEGMENTS - 1).all(|segment| steps(segment) >= mean_step / 4);
    let nanos = checkpoints[last - 1].time.saturating_sub(checkpoints[start(2)].time).max(1);
    let last_step = series.windows(2).rposition(|pair| pair[1] > pair[0]);
    (keeps_pace && is_even && recent_bytes > 0).then(|| Rise {
        site,
        from_bytes: floor(2).saturating_sub(2 * mean_step + 2 * mean_step / last_length),
        recent_bytes,
        bytes_per_second: recent_bytes as f64 * 1e9 / nanos as f64,
        until_ns: checkpoints[last_step.unwrap_or(last)].time,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The rate of rise of a site that holds `mib(t)` as t goes from 0 to 1 in 30 seconds.
    fn rate(mib: impl Fn(f64) -> f64) -> Option<f64> {
        let checkpoint = |second: u64| Checkpoint {
            position: 0,
            time: second * 1_000_000_000,
            work: 0,
            stacks: vec![],
        };
        let checkpoints: Vec<_> = (1..=30).map(checkpoint).collect();
        let series: Vec<_> = (1..=30).map(|at| (mib(f64::from(at) / 30.0) * 1e6) as u64).collect();
        rise(0, &series, &checkpoints).map(|rise| (rise.bytes_per_second / 1e6).round())
    }

    #[test]
    fn a_leak_rises_with_or_without_bursts_or_a_base() {
        assert_eq!(rate(|t| 300.0 * t), Some(10.0));
        assert_eq!(rate(|t| 900.0 + 300.0 * t), Some(10.0));
        assert!(rate(|t| 300.0 * t + 200.0 * ((t * 30.0).round() % 2.0)).is_some());
    }

    #[test]
    fn warm_ups_full_caches_and_late_loads_do_not() {
        for end in [0.2, 0.5, 0.8] {
            assert_eq!(rate(|t| 300.0 * t.min(end)), None, "a warm-up until {end}");
        }
        assert_eq!(rate(|t| 300.0 * (1.0 - (-t * 4.0).exp())), None);
        assert_eq!(rate(|t| 300.0 + 20.0 * (t * 40.0).sin()), None);
        assert_eq!(rate(|t| if t > 0.7 { 300.0 } else { 1.0 }), None);
    }
}
