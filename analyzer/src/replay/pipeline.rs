//! The report of one embedded heap, replayed while the trace is read.

use anyhow::{Context, Result};

use super::allocator::Allocator;
use super::report::Report;
use super::{Options, embedded, warnings};
use crate::input::Trace;

/// `None` unless one pass over the calls gives all that is asked.
pub(crate) fn in_one_pass(
    trace: &Trace,
    heap: &Allocator,
    options: &Options,
) -> Result<Option<Report>> {
    let repeats = options.smallest_heap || options.rank || options.ageing.is_some();
    let design = heap.design(options.policy_only, options.heap_size);
    let Some(design) = design.filter(|design| !repeats && design.spec.compacting().is_none())
    else {
        return Ok(None);
    };
    let (compiled, row) = embedded::replay_while_reading(trace, design, options.points)?;
    let results = vec![heap.sign(row.with_context(|| heap.cannot_replay())?)];
    let mut report = Report { results, ..Report::of_recording(&compiled, &trace.meta, options) };
    warn(&mut report, options, warnings::about_trace(&compiled, &trace.meta, false));
    Ok(Some(report))
}

/// Shows the warnings at once, and keeps them in the report.
pub(crate) fn warn(
    report: &mut Report,
    options: &Options,
    warnings: impl IntoIterator<Item = String>,
) {
    for warning in warnings {
        options.warn.inspect(|warn| warn(&warning));
        report.warnings.push(warning);
    }
}
