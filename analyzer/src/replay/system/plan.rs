//! The script that workers run: threads in slices, and the places at which to take a sample.

use anyhow::Result;

use super::shared::MAX_SAMPLES;
use super::slices::Slicer;
use crate::replay::report::Point;
use crate::replay::script::{Call, Kind, Script, Totals, Writer};

/// The samples also give the fragmentation, so they do not depend on the points asked for.
const POINTS: u64 = 1000;

/// Threads are reordered only within stretches of this much recorded time.
const STRETCH_NANOS: u64 = 10_000_000;

pub struct Plan {
    pub script: Script,
    /// One for each sample. The worker takes the last when it has finished.
    pub checkpoints: Vec<Checkpoint>,
    /// The index of the checkpoint at the goal.
    pub goal: usize,
}

pub struct Checkpoint {
    /// With the operations, the bytes allocated and the live bytes filled in.
    pub point: Point,
    pub ends_round: bool,
}

impl Plan {
    pub fn new(script: &Script) -> Result<Plan> {
        let mut slicer = Slicer::new(Writer::new()?, script.totals.peak_live);
        let mut pace = Pace::new(&script.totals);
        let (mut operations, mut allocated, mut checkpoints) = (0, 0u64, Vec::new());
        let (mut goal, mut stretch) = (None, 0);
        script.for_each(|&call| {
            match call.kind {
                Kind::Lock | Kind::Unlock | Kind::Sample | Kind::RoundEnd | Kind::Goal => {}
                // These affect other threads' calls, so no call may be reordered across them.
                Kind::Trim | Kind::Mallopt | Kind::Exit => {
                    slicer.flush();
                    slicer.writer.push(call);
                }
                Kind::Tick if call.size / STRETCH_NANOS != stretch => {
                    stretch = call.size / STRETCH_NANOS;
                    slicer.flush();
                    slicer.writer.push(call);
                }
                _ => slicer.push(call),
            }
            operations += u64::from(call.kind.is_operation());
            allocated = allocated.saturating_add(call.bytes_allocated());
            let ends_round = call.kind == Kind::RoundEnd;
            let due = call.kind.is_operation() && pace.is_due(operations, allocated);
            let is_goal = call.kind == Kind::Goal;
            if is_goal || (due || ends_round) && checkpoints.len() + 2 < MAX_SAMPLES {
                goal = goal.or(is_goal.then_some(checkpoints.len()));
                checkpoints.push(Checkpoint::here(&mut slicer, ends_round));
                slicer.writer.push(Call::new(
                    Kind::Sample,
                    0,
                    if is_goal { Call::EXACT } else { 0 },
                ));
            }
        })?;
        let goal = goal.unwrap_or(checkpoints.len());
        checkpoints.push(Checkpoint::here(&mut slicer, false));
        Ok(Plan { script: slicer.writer.finish()?, checkpoints, goal })
    }

    /// A plan with no calls, to measure a worker's own memory.
    pub fn empty() -> Result<Plan> {
        Plan::new(&Writer::new()?.finish()?)
    }
}

impl Checkpoint {
    fn here(slicer: &mut Slicer, ends_round: bool) -> Checkpoint {
        slicer.flush();
        let totals = slicer.writer.totals();
        let point = Point {
            operations: totals.operations,
            allocated_total: totals.allocated,
            live_bytes: totals.live,
            ..Point::default()
        };
        Checkpoint { point, ends_round }
    }
}

/// Spreads the samples over a script: half by bytes allocated, and half by operations, since bytes
/// stand still while a program frees. The peak and the end always get one.
struct Pace {
    totals: Totals,
    bytes_step: u64,
    operations_step: u64,
    next_bytes: u64,
    next_operations: u64,
}

impl Pace {
    fn new(totals: &Totals) -> Pace {
        let half = POINTS / 2;
        let bytes_step = totals.allocated.div_ceil(half).max(1);
        let every_one = POINTS >= totals.operations;
        let operations_step = if every_one { 1 } else { totals.operations.div_ceil(half) };
        Pace { totals: *totals, bytes_step, operations_step, next_bytes: 0, next_operations: 0 }
    }

    #[inline(always)]
    fn is_due(&mut self, operations: u64, allocated: u64) -> bool {
        let due = allocated > self.next_bytes
            || operations >= self.next_operations
            || operations == self.totals.peak_after
            || operations == self.totals.operations;
        if due {
            self.next_bytes = allocated.saturating_add(self.bytes_step);
            self.next_operations = operations + self.operations_step;
        }
        due
    }
}
