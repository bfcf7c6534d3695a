//! The tables of `analyze replay`.

mod comparison;
mod curves;
mod resident;

use std::io::{self, Write};

use super::{Table, cures};
use crate::answer::cures::{Advice, Progress};
use crate::answer::verdict;
use crate::measures::external::Fragmentation;
use crate::replay::{Report, Row, Status};
use crate::words::{bytes, count, duration, or_unknown, percent, printable};
use resident::Resident;

pub use curves::write_curves;

pub use crate::released::output_text_replay::*;

pub fn write(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    write_title(out, report)?;
    if report.results.iter().all(|row| row.embedded) {
        write_heaps(out, report)?;
    } else {
        let table = Resident { moment: None };
        let rows: String = rows(report).map(|row| table.row(row, None)).collect();
        write!(out, "{}{rows}{}", table.head(report, None), table.foot(report))?;
    }
    write_details(out, report)?;
    let Some((advice, paste)) = verdict::sentences(report) else { return Ok(()) };
    writeln!(out)?;
    paragraph(out, &format!("Verdict: {advice}"))?;
    paste.map_or(Ok(()), |paste| writeln!(out, "\n  {}", printable(&paste)))
}

/// Prints the screen of [`write`] piece by piece, each row as soon as its replay has finished.
#[derive(Default)]
pub(crate) struct Screen {
    table: Option<Resident>,
}

impl Screen {
    pub fn show(&mut self, out: &mut dyn Write, progress: Progress) -> io::Result<()> {
        match (progress, &self.table) {
            (Progress::Begun { report, judged, uses_workers: true }, _) => {
                let table = self.table.insert(Resident { moment: judged.map(|it| it.0.into()) });
                write_title(out, report)?;
                out.write_all(table.head(report, judged.and_then(|it| it.1)).as_bytes())?;
            }
            (Progress::Finished(tried), Some(table)) => {
                out.write_all(table.row(&tried.trial.row, tried.rss_bytes()).as_bytes())?;
            }
            _ => {}
        }
        out.flush()
    }

    pub fn finish(
        self,
        out: &mut dyn Write,
        report: &Report,
        advice: Option<&Advice>,
    ) -> io::Result<()> {
        let Some(table) = self.table else { return write(out, report) };
        out.write_all(table.foot(report).as_bytes())?;
        write_details(out, report)?;
        let Some(advice) = advice else { return Ok(()) };
        let choice = advice.cures.first().map(|cure| format!("use {}. ", cure.name));
        let mut answer = advice.answer.clone();
        answer.get_mut(..1).filter(|_| choice.is_none()).map(str::make_ascii_lowercase);
        let verdict = format!("Verdict: {}{answer}", choice.unwrap_or_default());
        write!(out, "\n{}{}", super::paragraph(&verdict), cures::paste(advice))?;
        let finding = advice.finding.as_deref().filter(|_| advice.cures.is_empty());
        let caveats = Some(advice.caveats.join(" ")).filter(|text| !text.is_empty());
        let rest = [
            finding.map(super::paragraph),
            cures::list(advice),
            caveats.as_deref().map(super::paragraph),
        ];
        rest.into_iter().flatten().try_for_each(|part| write!(out, "\n{part}"))
    }
}

fn write_title(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let threads = (report.threads > 1).then(|| format!(" of {} threads", count(report.threads)));
    let scope = if report.policy_only { ", without the cost of headers and alignment" } else { "" };
    let (operations, threads) = (count(report.operations), threads.unwrap_or_default());
    writeln!(out, "Replayed {operations} allocations and frees{threads}{scope}.\n")
}

/// What went wrong, and the tables that compare embedded heaps.
fn write_details(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let problems: Vec<_> =
        rows(report).filter_map(|row| Some((row, row.problem.as_ref()?))).collect();
    if !problems.is_empty() {
        writeln!(out)?;
    }
    for (row, problem) in problems {
        paragraph(out, &format!("{}: {}: {problem}", row.allocator, status(row.status)))?;
    }
    comparison::write(out, report)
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

fn short_status(of: Status) -> &'static str {
    if of == Status::OutOfMemory { "no memory" } else { status(of) }
}

/// The name of the recorded run's row. There is no such row with `--rounds` or `--policy-only`,
/// whose figures cannot be compared with the recording.
fn recorded_name(report: &Report) -> Option<String> {
    let (recorded, comparable) = (&report.recorded, report.ageing.is_none() && !report.policy_only);
    let has_figures = recorded.summary.peak_heap_bytes.or(recorded.peak_rss_bytes).is_some();
    (comparable && has_figures).then(|| match &recorded.allocator {
        Some(allocator) => format!("recorded on {allocator}"),
        None => "recorded".into(),
    })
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
    let [peak, last] = [report.peak_live_bytes, report.final_live_bytes].map(bytes);
    table.row(["live bytes (lower bound)", &peak, &last]);
    if let Some(name) = recorded_name(report) {
        let run = report.recorded.summary;
        let cells = figures(run.peak_heap_bytes, run.final_heap_bytes, run.fragmentation);
        table.row([name].into_iter().chain(cells));
    }
    for row in rows(report) {
        let sizes = figures(row.peak_heap_bytes, row.final_heap_bytes, row.fragmentation);
        let cells = match row.status {
            Status::Completed => sizes.chain(row.allocator_nanos.map(duration)).collect(),
            other => vec![short_status(other).into()],
        };
        table.row([row.allocator.clone()].into_iter().chain(cells));
    }
    writeln!(
        out,
        "{table}\nSizes are the heap's. Percentages are fragmentation: its excess over the live bytes."
    )
}

fn paragraph(out: &mut dyn Write, text: &str) -> io::Result<()> {
    out.write_all(super::paragraph(text).as_bytes())
}
