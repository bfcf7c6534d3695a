//! Saves the checkpoints when a trace is folded, and restores them when it is read.

use super::{Checkpoint, FIRST_STEP_NANOS, MAX_CHECKPOINTS, Tracker};
use crate::input::{Metadata, PastCheckpoint, PastTrend};

impl Tracker {
    /// A tracker that starts with the checkpoints of the trace's folded start, if there is one.
    pub fn of(meta: &Metadata) -> Tracker {
        let Some(trend) = meta.past().map(|past| &past.trend) else { return Tracker::new() };
        let checkpoints = trend.checkpoints.iter().take(MAX_CHECKPOINTS - 1).map(|it| Checkpoint {
            position: 0,
            time: it.time_ns,
            work: it.work_ns,
            stacks: it.stacks.clone(),
        });
        let step = trend.step_ns.max(FIRST_STEP_NANOS);
        Tracker {
            checkpoints: checkpoints.collect(),
            step,
            work: trend.work_ns,
            due: trend.checkpoints.last().map_or(0, |last| last.work_ns).saturating_add(step),
            last_call: trend.last_call_ns,
        }
    }

    pub fn into_past(self) -> PastTrend {
        let checkpoint = |Checkpoint { time, work, stacks, .. }| PastCheckpoint {
            time_ns: time,
            work_ns: work,
            stacks,
        };
        PastTrend {
            step_ns: self.step,
            work_ns: self.work,
            last_call_ns: self.last_call,
            checkpoints: self.checkpoints.into_iter().map(checkpoint).collect(),
        }
    }
}
