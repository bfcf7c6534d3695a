//! The script that workers run: threads in slices, and the places at which to take a sample.

use anyhow::Result;

use super::shared::MAX_SAMPLES;
use super::slices::Slicer;
use crate::replay::gauge::Pace;
use crate::replay::report::Point;
use crate::replay::script::{Call, Kind, Script, Writer};

/// The samples also give the fragmentation, so they do not depend on the points asked for.
const POINTS: u64 = 1000;

pub struct Plan {
    pub script: Script,
    /// One for each sample. The worker takes the last when it has finished.
    pub checkpoints: Vec<Checkpoint>,
}

pub struct Checkpoint {
    /// With the operations, the bytes allocated and the live bytes filled in.
    pub point: Point,
    pub ends_round: bool,
}

impl Plan {
    pub fn new(script: &Script) -> Result<Plan> {
        let mut slicer = Slicer::new(Writer::new()?, script.totals.peak_live);
        let mut pace = Pace::new(&script.totals, POINTS);
        let (mut operations, mut allocated, mut checkpoints) = (0, 0u64, Vec::new());
        script.for_each(|&call| {
            match call.kind {
                Kind::Lock | Kind::Unlock | Kind::Sample | Kind::RoundEnd => {}
                // These change what other threads' calls do, so nothing may pass them.
                Kind::Trim | Kind::Mallopt | Kind::Exit => {
                    slicer.flush();
                    slicer.writer.push(call);
                }
                _ => slicer.push(call),
            }
            operations += u64::from(call.kind.is_operation());
            allocated = allocated.saturating_add(call.bytes_allocated());
            let ends_round = call.kind == Kind::RoundEnd;
            let due = call.kind.is_operation() && pace.is_due(operations, allocated);
            if (due || ends_round) && checkpoints.len() + 1 < MAX_SAMPLES {
                checkpoints.push(Checkpoint::here(&mut slicer, ends_round));
                slicer.writer.push(Call::new(Kind::Sample, 0, 0));
            }
        })?;
        checkpoints.push(Checkpoint::here(&mut slicer, false));
        Ok(Plan { script: slicer.writer.finish()?, checkpoints })
    }

    /// For a worker that shows what a worker needs for itself.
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
