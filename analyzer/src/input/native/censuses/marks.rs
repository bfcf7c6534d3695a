//! Puts an event for each census among a trace's other events.

use std::ops::ControlFlow;

use anyhow::Result;
use tracemalloc_trace::census::Totals;
use tracemalloc_trace::{Event, Op};

use crate::input::{CENSUS_MARK, Sink};

/// It gives RSS as any other [`Op::Rss`] does.
pub(super) fn mark(time: u64, totals: &Totals) -> Event {
    let kib = |bytes: u64| u32::try_from(bytes / 1024).unwrap_or(u32::MAX);
    let anonymous = totals.anonymous + totals.tracer_anonymous;
    let all = totals.resident() + totals.tracer_anonymous + totals.tracer_mapped;
    Event {
        time,
        pool: CENSUS_MARK,
        slack: kib(totals.tracer_anonymous),
        stack: kib(totals.tracer_mapped),
        ..Event::new(Op::Rss, all, anonymous)
    }
}

/// Passes on what `read` gives, with each of `marks` after the events that are no later than it.
pub(in crate::input::native) fn with_marks(
    mut marks: &[Event],
    sink: &mut Sink,
    read: impl FnOnce(&mut Sink) -> Result<()>,
) -> Result<()> {
    let mut flow = ControlFlow::Continue(());
    let mut pass_on = |mut batch: &[Event], done| {
        while let Some(mark) = marks.first()
            && batch.last().is_some_and(|last| last.time > mark.time)
        {
            let (before, after) = batch.split_at(batch.partition_point(|it| it.time <= mark.time));
            sink(before, done)?;
            sink(&marks[..1], done)?;
            (batch, marks) = (after, &marks[1..]);
        }
        sink(batch, done)
    };
    read(&mut |batch, done| {
        flow = pass_on(batch, done);
        flow
    })?;
    if flow.is_continue() && !marks.is_empty() {
        let _ = sink(marks, 1.0);
    }
    Ok(())
}
