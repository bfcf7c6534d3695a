//! Replays on the embedded heaps, in this process.

mod fixed;
mod measure;
mod movable;
mod player;
mod ranking;
mod region;
mod retrace;
mod smallest;

use anyhow::Result;

pub use player::Design;
pub use ranking::{Ranking, Standing, rank};
pub use retrace::on_heap;

use super::Options;
use super::report::{Row, Status};
use super::script::{Outside, Script};

pub fn replay(
    script: &Script,
    design: Design,
    outside: &Outside,
    options: &Options,
) -> Result<Row> {
    // The compacting heap only compacts when it is full, so it has to be given a size.
    let needs_size = design.spec.compacting().is_some() && design.spec.limit().is_none();
    let smallest_heap = match options.smallest_heap || needs_size {
        true => smallest::smallest_heap(script, design)?,
        false => None,
    };
    let design = match (needs_size, smallest_heap) {
        (false, _) => design,
        (true, Some(smallest)) => design.with_limit(smallest.bytes),
        (true, None) => {
            let problem = "it fails even in 4 GiB, the most that it can use";
            return Ok(Row::failed(Status::OutOfMemory, problem.into()));
        }
    };
    let runs_live = !design.policy_only && design.spec.compacting().is_none();
    let row = measure::measure(script, design, runs_live.then_some(outside), options.points)?;
    Ok(Row { smallest_heap, ..row })
}
