//! The rows of `analyze timeline`, for gnuplot or a spreadsheet.

use std::io::{self, Write};

use crate::measures::account::Memory;
use crate::measures::timeline::{Point, SampledPoint};

const COLUMNS: [&str; 7] =
    ["allocated_total", "live_allocated", "live_requested", "heap", "time_ns", "rss", "calls"];
const HEAP_PARTS: usize = 5;

#[derive(Debug, Clone, Copy)]
pub struct Style {
    before_header: &'static str,
    separator: &'static str,
    unknown: &'static str,
}

impl Style {
    pub const GNUPLOT: Style = Style { before_header: "# ", separator: " ", unknown: "NaN" };
    pub const CSV: Style = Style { before_header: "", separator: ",", unknown: "" };

    pub fn write_header(&self, out: &mut dyn Write) -> io::Result<()> {
        writeln!(out, "{}{}", self.before_header, COLUMNS.join(self.separator))
    }

    /// The account over time, under a header of its own.
    pub(crate) fn write_parts(&self, out: &mut dyn Write, series: &[Memory]) -> io::Result<()> {
        let cells = |memory: &Memory| {
            let first = [("time_ns", memory.time_ns), ("rss", memory.rss_bytes)];
            let beside =
                [("huge_pages", memory.huge_page_bytes), ("swapped", memory.swapped_bytes)];
            first.into_iter().chain(memory.parts.named()).chain(beside)
        };
        // Only the heap's parts are ever estimates.
        let errors = |memory: &Memory| {
            let errors = memory.sample.as_ref().map(|sample| sample.errors.named());
            errors.into_iter().flatten().take(HEAP_PARTS)
        };
        let names = cells(&Memory::default()).map(|cell| cell.0.into());
        let of_errors = series.first().into_iter().flat_map(errors);
        let names: Vec<String> =
            names.chain(of_errors.map(|it| format!("{}_error", it.0))).collect();
        writeln!(out, "{}{}", self.before_header, names.join(self.separator))?;
        series.iter().try_for_each(|memory| {
            let values: Vec<_> =
                cells(memory).chain(errors(memory)).map(|cell| cell.1.to_string()).collect();
            writeln!(out, "{}", values.join(self.separator))
        })
    }

    /// Writes the points of a sampled trace: the usual columns, and then `live_error`.
    pub(crate) fn write_sampled(
        &self,
        out: &mut dyn Write,
        points: &[SampledPoint],
    ) -> io::Result<()> {
        let Style { before_header, separator, unknown } = *self;
        writeln!(out, "{before_header}{}{separator}live_error", COLUMNS.join(separator))?;
        points.iter().try_for_each(|it| {
            let (live, error) = (Some(it.live_requested), Some(it.live_error));
            let cells = [
                it.allocated_total,
                it.live_allocated,
                live,
                it.heap,
                it.time_ns,
                it.rss,
                it.calls,
                error,
            ];
            let cells = cells.map(|cell| cell.map_or(unknown.into(), |number| number.to_string()));
            writeln!(out, "{}", cells.join(separator))
        })
    }

    /// `line` is scratch space, which saves an allocation for each of many millions of rows.
    pub fn write_row(
        &self,
        out: &mut dyn Write,
        point: &Point,
        line: &mut String,
    ) -> io::Result<()> {
        let &Point { allocated_total, live_allocated, live_requested, heap, time_ns, rss, calls } =
            point;
        let mut digits = itoa::Buffer::new();
        line.clear();
        for cell in [
            Some(allocated_total),
            live_allocated,
            Some(live_requested),
            heap,
            time_ns,
            rss,
            Some(calls),
        ] {
            line.push_str(cell.map_or(self.unknown, |number| digits.format(number)));
            line.push_str(self.separator);
        }
        line.pop();
        line.push('\n');
        out.write_all(line.as_bytes())
    }
}
