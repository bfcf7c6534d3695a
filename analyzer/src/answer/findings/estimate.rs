//! Findings for a trace without a census, estimated from the heap's layout and the total RSS.

use super::evidence::{ORDINARY_BYTES, matters};
use super::{Evidence, Finding, Kind, Scene};
use crate::input::Metadata;
use crate::measures::outside::{Cause, Outside};
use crate::measures::state::{Moments, State};
use crate::words::{bytes, percent};

/// Free memory that is in use again within this time is not worth releasing.
const SOON_NANOS: u64 = 10_000_000_000;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Problem {
    /// Only the bytes that stayed free for a while, and that were in RAM if the trace can tell.
    FreeMemory {
        pinned: u64,
        releasable: u64,
    },
    Rounding,
}

/// Picks the moment to judge: the one that the user chose, or else the first of worst, end and
/// peak-heap that shows a lasting problem, or else the worst.
pub(crate) fn pick_moment<'a>(
    Moments { peak_heap, worst, end, chosen }: &'a Moments,
    torn_down: bool,
    meta: &Metadata,
) -> (&'a State, Option<Problem>) {
    if let Some(state) = chosen {
        return (state, free_memory_problem(state, meta).or(rounding_problem(state, meta)));
    }
    let lasting = [(worst, !is_soon_reused(worst)), (end, !torn_down), (peak_heap, true)];
    let mut lasting = lasting.into_iter().filter_map(|(state, lasts)| lasts.then_some(state));
    let found = lasting.find_map(|state| Some((state, free_memory_problem(state, meta)?)));
    let found = found.or_else(|| Some((peak_heap, rounding_problem(peak_heap, meta)?)));
    found.map_or((worst, None), |(state, problem)| (state, Some(problem)))
}

fn is_soon_reused(state: &State) -> bool {
    state.aftermath.reused_after_nanos.is_some_and(|nanos| nanos < SOON_NANOS)
}

fn free_memory_problem(State { waste, aftermath, .. }: &State, meta: &Metadata) -> Option<Problem> {
    let pinned = waste.pinned_bytes.min(aftermath.free_bytes);
    let releasable =
        waste.releasable_among(aftermath.resident_bytes.unwrap_or(aftermath.free_bytes));
    matters(pinned + releasable, waste.live_bytes.saturating_add(waste.rounding_bytes), meta)
        .then_some(Problem::FreeMemory { pinned, releasable })
}

/// Every allocator rounds a little, so rounding is a problem only if it adds half to the live
/// bytes.
fn rounding_problem(State { waste, .. }: &State, meta: &Metadata) -> Option<Problem> {
    (waste.rounding_bytes >= waste.live_bytes / 2 && matters(waste.rounding_bytes, 0, meta))
        .then_some(Problem::Rounding)
}

/// Where the memory outside the heap may come from, unless there is too little to wonder about.
pub fn explain_outside(outside: &Outside, shadowed_by: &str) -> Option<String> {
    let mapped = bytes(outside.own_mappings_bytes);
    Some(match outside.likely_cause {
        Cause::OwnMalloc => format!("the malloc in {shadowed_by}, which the tracer cannot see"),
        _ if outside.unexplained_bytes < ORDINARY_BYTES / 4 => return None,
        Cause::PythonPools => format!(
            "Python's own pools ({mapped} mapped directly); record with PYTHONMALLOC=malloc to see inside them"
        ),
        Cause::Jvm => format!(
            "the JVM's own heap and code ({mapped} mapped directly); -XX:NativeMemoryTracking=summary breaks it down"
        ),
        Cause::OwnMappings => format!(
            "the program's own mappings ({mapped}), as a statically linked allocator or a garbage collector makes them"
        ),
        Cause::StacksAndData => {
            "thread stacks, static data, or an allocator that makes its own system calls".into()
        }
    })
}

/// A finding if more memory lies outside the heap than in it, or if the program has its own malloc.
pub(super) fn outside_heap(evidence: &Evidence) -> Option<Finding> {
    let (outside, shadowed_by) = (evidence.outside?, &evidence.meta.process.shadowed_by);
    let dominates = outside.unexplained_bytes >= ORDINARY_BYTES.max(outside.heap_bytes);
    let has_blocks = evidence.summary.peak_live_bytes > 0;
    if evidence.paused || !has_blocks || !dominates && outside.likely_cause != Cause::OwnMalloc {
        return None;
    }
    let text = format!(
        "{} of the {} in RAM lies outside the traced heap. That is probably {}.",
        bytes(outside.unexplained_bytes),
        bytes(outside.rss_bytes),
        explain_outside(outside, shadowed_by)?
    );
    Some(Finding::new(Kind::Unexplained, outside.unexplained_bytes, None, text))
}

/// Explains why the heap's free memory is not reported as waste.
pub(crate) fn why_no_waste(evidence: &Evidence, scene: &Scene) -> String {
    let State { moment, waste, aftermath, .. } = &scene.state;
    let (meta, free) = (evidence.meta, waste.pinned_bytes + waste.releasable_bytes);
    let (at, amount) = (moment.in_words(), bytes(free));
    let why = match () {
        () if !matters(free, 0, meta) => {
            format!("the {amount} that is free at {at} is too little to matter")
        }
        () if !matters(free, waste.heap_bytes - free, meta) => {
            let share = percent(free as f64 / waste.heap_bytes as f64);
            format!("only {share} of the heap is free at {at}")
        }
        () if is_soon_reused(&scene.state) => {
            format!("{amount} is free at {at}, but the program soon uses it again")
        }
        () if aftermath.free_bytes < free / 2 => {
            format!("{amount} is free at {at}, but the heap soon shrinks")
        }
        () => format!("{amount} is free at {at}, but RSS is too low for much of it to be in RAM"),
    };
    let Scene { moments, torn_down, .. } = scene;
    let at_exit =
        *torn_down && moments.chosen.is_none() && free_memory_problem(&moments.end, meta).is_some();
    let aside = if at_exit { " What the program frees as it exits does not count." } else { "" };
    format!("No waste stands out in this heap: {why}.{aside}")
}
