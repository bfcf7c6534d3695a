//! Each allocator's curve as CSV.

use std::io::{self, Write};

use crate::output::csv::{Cell, text_field};
use crate::replay::Report;
use crate::words::printable;

/// What a replay cannot tell is an empty cell.
pub fn write_curves(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    writeln!(
        out,
        "allocator,operations,allocated_total,live_requested,heap,rss,largest_allocatable,\
         nanos_per_operation"
    )?;
    for row in &report.results {
        let name = printable(&row.allocator);
        let name = text_field(&name);
        for point in &row.curve {
            writeln!(
                out,
                "{name},{},{},{},{},{},{},{:.1}",
                point.operations,
                point.allocated_total,
                point.live_bytes,
                point.heap_bytes,
                Cell(point.rss_bytes),
                Cell(point.largest_allocatable_bytes),
                Cell(point.nanos_per_operation)
            )?;
        }
    }
    Ok(())
}
