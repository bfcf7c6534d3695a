//! The moment at which the replays are compared with each other and with the recording.

use crate::answer::frag::{Frag, Judged};
use crate::replay::{Goal, is_significant};
use crate::words::duration;

/// Whether the replays are compared at the end instead of at the judged moment. Without a census,
/// the recorded RSS is only reliable at the end. So the end is used if the heap has not changed
/// much since the judged moment.
fn is_judged_at_end(judged: &Judged) -> bool {
    let Frag { summary, moments, .. } = &judged.frag;
    let is_near = |then: u64, now: u64| !is_significant(then.abs_diff(now), then);
    let is_unchanged = judged.waste.zip(summary.final_heap_bytes).is_some_and(|(then, heap)| {
        is_near(then.heap_bytes, heap) && is_near(then.live_bytes, summary.final_live_bytes)
    });
    judged.memory.is_none() && is_unchanged && moments.as_ref().is_none_or(|it| it.chosen.is_none())
}

/// The moment in words. Completes "At …".
pub(super) fn moment(judged: &Judged) -> String {
    match judged.frag.duration_ns {
        _ if is_judged_at_end(judged) => "the end".into(),
        Some(whole) if judged.time_ns >= whole - whole / 1000 => "the end".into(),
        Some(_) => duration(judged.time_ns),
        None => "the judged moment".into(),
    }
}

/// The moment as a replay needs it: its position, and the memory outside the heap then.
pub(super) fn goal(judged: &Judged) -> Goal {
    if is_judged_at_end(judged) {
        return Goal::END;
    }
    let memory = judged.memory.as_ref();
    let outside_bytes = memory.map(|it| it.anonymous_bytes.saturating_sub(it.heap_bytes));
    Goal { position: judged.position, outside_bytes }
}
