//! The diagnoses that are not about free memory.

use super::{Diagnosis, Evidence, Kind, Scene, free_memory_problem, is_soon_reused, matters};
use crate::measures::failures::Cause as FailureCause;
use crate::measures::outside::{Cause, Outside};
use crate::measures::sites::{Key, rank};
use crate::measures::state::State;
use crate::words::{bytes, duration, percent};

/// Stacks and libraries' data take a few MiB in any program.
const MIN_OUTSIDE_BYTES: u64 = 8 << 20;

pub(super) fn failure(evidence: &Evidence) -> Option<Diagnosis> {
    let first = evidence.failures.iter().find(|failure| failure.cause != FailureCause::Refused)?;
    let (free, largest) = (bytes(first.free_bytes?), bytes(first.largest_hole_bytes?));
    let when = first.time_ns.map(|nanos| format!(" at {}", duration(nanos))).unwrap_or_default();
    let from =
        first.site.as_ref().map(|site| format!(" from {}", site.label())).unwrap_or_default();
    let request = format!("a request for {}{from} failed{when}", bytes(first.requested_bytes));
    let room = first.room_to_grow_bytes.filter(|&room| room > 0);
    let room = room.map(|room| format!(" and {} left to grow", bytes(room))).unwrap_or_default();
    let (kind, text) = match first.cause {
        FailureCause::Fragmented => (
            Kind::HeapFragmented,
            format!(
                "The heap was fragmented: {request} with {free} free{room}, because the largest hole was {largest}. Keep long-lived blocks apart from short-lived ones, or compare other policies with `analyze replay`."
            ),
        ),
        _ => (
            Kind::HeapFull,
            format!(
                "The heap was full: {request} with {free} free{room} (largest hole {largest}). Raise the limit, or see what takes the room with `analyze sites --by live`."
            ),
        ),
    };
    Some(Diagnosis { kind, text, site: first.site.clone() })
}

pub(super) fn no_allocations(evidence: &Evidence) -> Option<Diagnosis> {
    if evidence.totals.allocations > 0 || evidence.summary.peak_live_bytes > 0 {
        return None;
    }
    let shadowed_by = &evidence.meta.process.shadowed_by;
    let why = match () {
        () if !shadowed_by.is_empty() => &format!(
            "The malloc in {shadowed_by} comes before the tracer's; build the program with the system's malloc, or preload the tracer first"
        ),
        () if evidence.paused => "Recording was paused; resume it around the code to measure",
        () if evidence.totals.failed_allocations > 0 => "Every request failed",
        () if !evidence.meta.complete() => "It ends before the program does",
        () => "The program never called malloc, or it has an allocator of its own",
    };
    Some(Diagnosis::new(Kind::NoAllocations, format!("This trace has no allocations. {why}.")))
}

pub(super) fn no_layout() -> Diagnosis {
    let text = "This trace does not say how large its heap was or how it was laid out, so its fragmentation is unknown. `analyze replay` runs it on an allocator and measures that.";
    Diagnosis::new(Kind::Unknown, text)
}

pub(super) fn paused() -> Diagnosis {
    let text = "Much of the heap looks free, but blocks allocated while recording was paused look the same. Record without pauses to tell them apart.";
    Diagnosis::new(Kind::Unknown, text)
}

pub(super) fn rounding(evidence: &Evidence, scene: &Scene) -> Diagnosis {
    let State { moment, waste, .. } = &scene.state;
    let site = rank(&scene.by_stack, evidence.symbols, Key::Rounding).into_iter().next();
    let most =
        site.as_ref().map(|site| format!(", {} of it at {}", bytes(site.bytes), site.label()));
    let text = format!(
        "At {}, rounding and headers add {} to {} of live bytes{}. Pack small objects into arrays or a pool, or see with `analyze replay` whether another allocator fits these sizes better.",
        moment.in_words(),
        bytes(waste.rounding_bytes),
        bytes(waste.live_bytes),
        most.unwrap_or_default()
    );
    Diagnosis { kind: Kind::Rounding, text, site }
}

/// Where the memory outside the heap may come from, unless there is too little to wonder about.
pub fn explain_outside(outside: &Outside, shadowed_by: &str) -> Option<String> {
    let mapped = bytes(outside.own_mappings_bytes);
    Some(match outside.likely_cause {
        Cause::OwnMalloc => format!("the malloc in {shadowed_by}, which the tracer cannot see"),
        _ if outside.unexplained_bytes < MIN_OUTSIDE_BYTES / 4 => return None,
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

/// If the memory outside the heap outweighs both the heap then and its `waste`.
pub(super) fn outside_heap(evidence: &Evidence, waste: u64) -> Option<Diagnosis> {
    let (outside, shadowed_by) = (evidence.outside?, &evidence.meta.process.shadowed_by);
    let dominates =
        outside.unexplained_bytes >= MIN_OUTSIDE_BYTES.max(outside.heap_bytes).max(waste);
    if evidence.paused || !dominates && outside.likely_cause != Cause::OwnMalloc {
        return None;
    }
    let text = format!(
        "The traced heap is the lesser part: {} of the {} resident lies outside it. That is probably {}.",
        bytes(outside.unexplained_bytes),
        bytes(outside.rss_bytes),
        explain_outside(outside, shadowed_by)?
    );
    Some(Diagnosis::new(Kind::OutsideHeap, text))
}

pub(super) fn healthy(evidence: &Evidence, scene: &Scene) -> Diagnosis {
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
        () => format!("{amount} is free at {at}, but RSS shows that little of it stays resident"),
    };
    let Scene { moments, torn_down, .. } = scene;
    let at_exit =
        *torn_down && moments.chosen.is_none() && free_memory_problem(&moments.end, meta).is_some();
    let aside = if at_exit { " What the program frees as it exits does not count." } else { "" };
    Diagnosis::new(Kind::Healthy, format!("Nothing is wrong with this heap: {why}.{aside}"))
}
