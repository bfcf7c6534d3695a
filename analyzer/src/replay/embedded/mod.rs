//! Replays on the embedded heaps, in this process.

mod curve;
mod fixed;
mod measure;
mod movable;
mod player;
mod ranking;
mod region;
mod retrace;
mod smallest;

use std::ops::ControlFlow;

use anyhow::Result;

pub use player::Design;
pub use ranking::{Ranking, Standing, rank};
pub use retrace::on_heap;

use super::Options;
use super::report::{Row, Status};
use super::script::{self, Compiled, Outside, Script, Writer};
use crate::input::Trace;
use measure::Measurer;

/// How far the reading of a trace may get ahead of a heap that follows it.
const BATCHES_AHEAD: usize = 16;

pub fn replay(
    script: &Script,
    design: Design,
    outside: &Outside,
    options: &Options,
) -> Result<Row> {
    let mut row = size_and_replay(script, design, outside, options)?;
    if row.status == Status::OutOfMemory && design.spec.compacting().is_some() {
        row.problem = movable::impossible_alignment(script)?.or(row.problem);
    }
    Ok(row)
}

fn size_and_replay(
    script: &Script,
    design: Design,
    outside: &Outside,
    options: &Options,
) -> Result<Row> {
    // The compacting heap compacts only when it is full, so it has to be given a size.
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
    let mut measurer = Measurer::new(design, options.points)?;
    script.read(|batch| {
        measurer.play(batch);
        ControlFlow::Continue(())
    })?;
    Ok(Row { smallest_heap, ..measurer.finish().with_rss(outside) })
}

/// Plays the calls on another thread as the trace is read, and keeps none. That is faster and
/// needs no disk, but serves only one heap, whose blocks do not move. The outer error is the trace's,
/// and the inner one the heap's.
pub fn replay_while_reading(
    trace: &Trace,
    design: Design,
    points: u64,
) -> Result<(Compiled, Result<Row>)> {
    let (sender, batches) = crossbeam_channel::bounded::<Vec<_>>(BATCHES_AHEAD);
    std::thread::scope(|scope| {
        let player = scope.spawn(move || {
            let mut measurer = Measurer::new(design, points)?;
            batches.iter().for_each(|batch| measurer.play(&batch));
            anyhow::Ok(measurer.finish())
        });
        let compiled = script::compile(trace, Writer::passing_on(sender)?)?;
        let measured = player.join().expect("no replay panics");
        let row = measured.map(|measured| measured.with_rss(&compiled.outside));
        Ok((compiled, row))
    })
}

#[cfg(test)]
mod tests {
    use tracemalloc_heaps::Spec;

    use super::*;
    use crate::replay::script::{Call, Kind};

    #[test]
    fn a_machine_that_is_short_of_memory_is_not_blamed_on_the_heap() {
        let script = Script::of_calls(&[Call::new(Kind::Malloc, 0, 200 << 20)]);
        let options = Options { smallest_heap: true, ..Options::default() };
        let design =
            |spare_memory| Design { spare_memory, ..Design::new(Spec::parse("tlsf").unwrap()) };
        let row = |design| replay(&script, design, &Outside::default(), &options).unwrap();
        assert_eq!(row(design(0)).smallest_heap.unwrap().bytes, (200 << 20) + 24);

        let starved = row(design(u64::MAX));
        assert_eq!((starved.status, starved.smallest_heap), (Status::OutOfMemory, None));
        assert!(starved.problem.unwrap().contains("this machine"));
        let heaps = [("tlsf", design(u64::MAX).with_limit(1 << 30))];
        assert!(rank(&script, &heaps, 1 << 30, 0).is_err());
    }
}
