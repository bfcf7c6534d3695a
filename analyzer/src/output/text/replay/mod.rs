//! The tables of `analyze replay`.

mod comparison;
mod curves;

use std::io::{self, Write};

use super::Table;
use crate::answer::verdict;
use crate::measures::external::Fragmentation;
use crate::replay::{Report, Row, Status};
use crate::words::{bytes, count, duration, or_unknown, percent, printable};

pub use curves::write_curves;

pub use crate::released::output_text_replay::*;

pub fn write(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let threads = if report.threads > 1 {
        format!(" of {} threads", count(report.threads))
    } else {
        String::new()
    };
    let scope = if report.policy_only { ", without the cost of headers and alignment" } else { "" };
    writeln!(
        out,
        "Replayed {} allocations and frees{threads}{scope}.\n",
        count(report.operations)
    )?;
    match report.results.iter().all(|row| row.embedded) {
        true => write_heaps(out, report)?,
        false => write_resident(out, report)?,
    }
    let problems: Vec<_> =
        rows(report).filter_map(|row| Some((row, row.problem.as_ref()?))).collect();
    if !problems.is_empty() {
        writeln!(out)?;
    }
    for (row, problem) in problems {
        paragraph(out, &format!("{}: {}: {problem}", row.allocator, status(row.status)))?;
    }
    comparison::write(out, report)?;
    write_verdict(out, report)
}

fn write_verdict(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let Some((advice, paste)) = verdict::sentences(report) else { return Ok(()) };
    writeln!(out)?;
    paragraph(out, &format!("Verdict: {advice}"))?;
    paste.map_or(Ok(()), |paste| writeln!(out, "\n  {}", printable(&paste)))
}

fn rows(report: &Report) -> impl Iterator<Item = &Row> {
    report.baseline.iter().chain(&report.results)
}

fn status(status: Status) -> &'static str {
    match status {
        Status::Completed => "completed",
        Status::OutOfMemory => "out of memory",
        Status::Crashed => "crashed",
        Status::Hung => "hung",
        Status::Unavailable => "unavailable",
    }
}

/// A row for each allocator: its figures, or else what became of it.
fn add_rows(table: &mut Table, report: &Report, figures: impl Fn(&Row) -> Vec<String>) {
    for row in rows(report) {
        let cells = match row.status {
            Status::Completed => figures(row),
            Status::OutOfMemory => vec!["no memory".into()],
            other => vec![status(other).into()],
        };
        table.row([row.allocator.clone()].into_iter().chain(cells));
    }
}

/// Ageing and leaving out headers make the recorded run no rival.
fn recorded_name(report: &Report) -> Option<String> {
    let (recorded, comparable) = (&report.recorded, report.ageing.is_none() && !report.policy_only);
    let has_figures = recorded.summary.peak_heap_bytes.or(recorded.peak_rss_bytes).is_some();
    (comparable && has_figures).then(|| match &recorded.allocator {
        Some(allocator) => format!("recorded on {allocator}"),
        None => "recorded".into(),
    })
}

fn add_lower_bound(table: &mut Table, report: &Report) {
    let [peak, last] = [report.peak_live_bytes, report.final_live_bytes].map(bytes);
    table.row(["live bytes (lower bound)", &peak, &last]);
}

fn write_resident(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let sizes = |sizes: [Option<u64>; 3], fragmentation: Fragmentation| {
        let sizes = sizes.map(|size| or_unknown(size, bytes)).into_iter();
        sizes.chain([or_unknown(fragmentation.peak_to_peak, percent)])
    };
    let mut table = Table::new(&[
        "allocator",
        ">peak RSS",
        ">final RSS",
        ">peak heap",
        ">fragmentation",
        ">in calls",
        ">+ faults",
    ]);
    add_lower_bound(&mut table, report);
    if let Some(name) = recorded_name(report) {
        let (run, heap) = (&report.recorded, report.recorded.summary);
        let figures = [run.peak_rss_bytes, run.final_rss_bytes, heap.peak_heap_bytes];
        table.row([name].into_iter().chain(sizes(figures, heap.fragmentation)));
    }
    add_rows(&mut table, report, |row| {
        let figures = [row.peak_rss_bytes, row.final_rss_bytes, row.peak_heap_bytes];
        let times = [row.allocator_nanos, row.with_faults_nanos].into_iter().flatten();
        sizes(figures, row.fragmentation).chain(times.map(duration)).collect()
    });
    writeln!(out, "{table}")?;
    let scope = match report.recorded.final_rss_bytes {
        Some(_) => "Final RSS leaves out code and files.",
        None => "This trace has no RSS, so RSS is the allocator's alone.",
    };
    paragraph(
        out,
        &format!(
            "{scope} Fragmentation is the peak heap's excess over the peak of live bytes. Times \
             are processor time in the allocator's calls, then with all page faults added."
        ),
    )
}

fn write_heaps(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let figures = |peak, last, measures: Fragmentation| {
        let Fragmentation { average, at_peak_live, at_peak_heap, peak_to_peak } = measures;
        let measures = [average, at_peak_live, at_peak_heap, peak_to_peak];
        let sizes = [peak, last].map(|size| or_unknown(size, bytes));
        sizes.into_iter().chain(measures.map(|measure| or_unknown(measure, percent)))
    };
    let mut table = Table::new(&["", ">", ">", ">", ">at peak", ">at peak", ">peak to", ">"]);
    table.row(["heap", "peak", "final", "average", "live", "heap", "peak", "time"]);
    add_lower_bound(&mut table, report);
    if let Some(name) = recorded_name(report) {
        let run = report.recorded.summary;
        let cells = figures(run.peak_heap_bytes, run.final_heap_bytes, run.fragmentation);
        table.row([name].into_iter().chain(cells));
    }
    add_rows(&mut table, report, |row| {
        let cells = figures(row.peak_heap_bytes, row.final_heap_bytes, row.fragmentation);
        cells.chain(row.allocator_nanos.map(duration)).collect()
    });
    writeln!(
        out,
        "{table}\nSizes are the heap's. Percentages are fragmentation: its excess over the live bytes."
    )
}

fn paragraph(out: &mut dyn Write, text: &str) -> io::Result<()> {
    out.write_all(super::paragraph(text).as_bytes())
}
