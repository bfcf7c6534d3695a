//! Says what the numbers mean and what to try.
//!
//! Free memory is a problem when it is large, resident and lasting. Its cure depends on whether it
//! is pinned or releasable, and on what made the heap grow.

mod free_memory;
mod other;

use serde::Serialize;

use crate::heap_state::Totals;
use crate::input::Metadata;
use crate::measures::external::Summary;
use crate::measures::failures::Failure;
use crate::measures::heap_growth::Growth;
use crate::measures::outside::Outside;
use crate::measures::sites::{Site, StackTotals};
use crate::measures::state::{Focus, Moments, State};
use crate::symbols::Symbols;

pub use other::explain_outside;

/// Less waste than this is not worth anyone's time …
const MIN_WASTE: u64 = 2 << 20;
/// … except on a small device.
const MIN_EMBEDDED_WASTE: u64 = 64 << 10;
/// Nor is less than 1/4 of the heap.
const MIN_SHARE_DIVISOR: u64 = 4;
/// Free memory that is in use again within this time is not worth releasing.
const SOON_NANOS: u64 = 10_000_000_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Healthy,
    /// Survivors share their pages with free memory.
    Pinned,
    /// Whole free pages stay resident.
    Releasable,
    /// The same, in arenas that their threads use in turn.
    Arenas,
    /// Aligned requests grow the heap instead of reusing its holes.
    Aligned,
    Rounding,
    /// A request failed in an embedded heap.
    HeapFull,
    HeapFragmented,
    /// Most of the resident memory does not come from malloc.
    OutsideHeap,
    NoAllocations,
    /// The trace cannot tell.
    Unknown,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Diagnosis {
    pub kind: Kind,
    /// What is wrong and what to try, in a sentence or two.
    pub text: String,
    /// The code to look at.
    pub site: Option<Site>,
}

impl Diagnosis {
    fn new(kind: Kind, text: impl Into<String>) -> Diagnosis {
        Diagnosis { kind, text: text.into(), site: None }
    }
}

pub(super) struct Evidence<'a> {
    pub meta: &'a Metadata,
    pub symbols: &'a Symbols<'a>,
    pub totals: &'a Totals,
    pub paused: bool,
    pub summary: &'a Summary,
    pub failures: &'a [Failure],
    pub growth: &'a Growth,
    pub outside: Option<&'a Outside>,
    pub scene: Option<&'a Scene>,
}

/// The heap's moments, and a closer look at the one that [`pick_moment`] chose.
pub(super) struct Scene {
    pub moments: Moments,
    pub torn_down: bool,
    pub state: State,
    pub problem: Option<Problem>,
    pub focus: Focus,
    pub by_stack: StackTotals,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Problem {
    /// Counts only what lasted, and was resident if the trace can tell.
    FreeMemory {
        pinned: u64,
        releasable: u64,
    },
    Rounding,
}

pub(super) fn diagnose(evidence: &Evidence) -> Diagnosis {
    if let Some(diagnosis) = other::failure(evidence).or_else(|| other::no_allocations(evidence)) {
        return diagnosis;
    }
    let Some(scene) = evidence.scene else { return other::no_layout() };
    let waste = match scene.problem {
        Some(Problem::FreeMemory { pinned, releasable }) => pinned + releasable,
        Some(Problem::Rounding) => scene.state.waste.rounding_bytes,
        None => 0,
    };
    if let Some(diagnosis) = other::outside_heap(evidence, waste) {
        return diagnosis;
    }
    match scene.problem {
        Some(Problem::FreeMemory { .. }) if evidence.paused => other::paused(),
        Some(Problem::FreeMemory { pinned, releasable }) => {
            free_memory::diagnose(evidence, scene, pinned, releasable)
        }
        Some(Problem::Rounding) => other::rounding(evidence, scene),
        None => other::healthy(evidence, scene),
    }
}

/// The chosen moment, or else the first that shows a problem, or else the worst.
pub(super) fn pick_moment<'a>(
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

/// Whether `waste` is worth acting on, beside the bytes that are `in_use`.
fn matters(waste: u64, in_use: u64, meta: &Metadata) -> bool {
    let floor = if meta.process.allocator == "embedded" { MIN_EMBEDDED_WASTE } else { MIN_WASTE };
    waste >= floor.max(in_use / (MIN_SHARE_DIVISOR - 1))
}

fn free_memory_problem(State { waste, aftermath, .. }: &State, meta: &Metadata) -> Option<Problem> {
    let pinned = waste.pinned_bytes.min(aftermath.free_bytes);
    let releasable =
        waste.releasable_among(aftermath.resident_bytes.unwrap_or(aftermath.free_bytes));
    matters(pinned + releasable, waste.live_bytes.saturating_add(waste.rounding_bytes), meta)
        .then_some(Problem::FreeMemory { pinned, releasable })
}

/// Every allocator rounds a little, so it takes a third of the blocks' bytes to matter.
fn rounding_problem(State { waste, .. }: &State, meta: &Metadata) -> Option<Problem> {
    (waste.rounding_bytes >= waste.live_bytes / 2 && matters(waste.rounding_bytes, 0, meta))
        .then_some(Problem::Rounding)
}
