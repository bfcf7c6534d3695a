//! The result of a check as text. The Markdown and JUnit forms reuse its sentences and cells.

use std::io::{self, Write};

use super::Table;
use super::diff::growth;
use crate::answer::check::{Cause, Gauge, Measure, Number, Report, Row, Verdict};
use crate::words::{bytes, count, counted, or_unknown, place, printable};

pub const ROW_HEADINGS: [&str; 6] = ["", ">baseline", ">now", ">change", ">limit", "measure"];
pub const CAUSE_HEADINGS: [&str; 4] = [">baseline", ">now", ">growth", "site"];

pub fn write<M: Into<Gauge> + Copy>(out: &mut dyn Write, report: &Report<M>) -> io::Result<()> {
    writeln!(out, "{}", conclusion(report))?;
    for verdict in &report.traces {
        writeln!(out, "\n{}", printable(&format!("{} ({})", verdict.trace, verdict.program)))?;
        if let Some(problem) = &verdict.problem {
            writeln!(out, "  FAIL  {}", printable(problem))?;
            continue;
        }
        let mut table = Table::new(&ROW_HEADINGS);
        verdict.checks.iter().for_each(|row| table.row(row_cells(row)));
        write!(out, "{table}")?;
        for row in failures(verdict) {
            write!(out, "\n{}\n{}", printable(&failure(row)), cause_table(row))?;
        }
    }
    Ok(())
}

pub fn failures<M: Into<Gauge> + Copy>(verdict: &Verdict<M>) -> impl Iterator<Item = &Row<M>> {
    verdict.checks.iter().filter(|row| !row.passed)
}

pub fn conclusion<M: Into<Gauge> + Copy>(report: &Report<M>) -> String {
    let rows = report.traces.iter().flat_map(|verdict| &verdict.checks);
    let limits = counted(rows.clone().filter(|row| row.limit.is_some()).count() as u64, "limit");
    let unusable = report.traces.iter().filter(|verdict| verdict.problem.is_some()).count() as u64;
    let unusable =
        (unusable > 0).then(|| format!("{} could not be checked", counted(unusable, "trace")));
    let missed = rows.filter(|row| !row.passed).count();
    let missed = (missed > 0).then(|| format!("{missed} of {limits} not met"));
    match report.passed {
        true => format!("Memory check passed: {limits} met"),
        false => format!(
            "Memory check failed: {}",
            missed.into_iter().chain(unusable).collect::<Vec<_>>().join(", ")
        ),
    }
}

/// `peak_live`, or `peak_live in load_table`.
pub fn name<M: Into<Gauge> + Copy>(row: &Row<M>) -> String {
    let scope = row.function.as_ref().map(|function| format!(" in {function}"));
    format!("{}{}", row.measure.into().key(), scope.unwrap_or_default())
}

fn show(measure: Gauge, Number(value): Number) -> String {
    match measure {
        // A baseline stores two decimals. Rounding those to one could disagree with `frag`.
        Gauge::Heap(Measure::Fragmentation) => format!("{:.2}%", value * 100.0),
        Gauge::Heap(Measure::Allocations) => count(value as u64),
        _ => bytes(value as u64),
    }
}

pub fn row_cells<M: Into<Gauge> + Copy>(row: &Row<M>) -> [String; 6] {
    let show = |value| show(row.measure.into(), value);
    let status = match (row.passed, row.limit) {
        (false, _) => "FAIL",
        (true, Some(_)) => "ok",
        (true, None) => "",
    };
    // As in a budget, fragmentation grows as heap / live does.
    let whole = if row.measure.into() == Gauge::Heap(Measure::Fragmentation) { 1.0 } else { 0.0 };
    let change = row.baseline.zip(row.value).map(|(old, new)| growth(whole + old.0, whole + new.0));
    let [baseline, limit] = [row.baseline, row.limit].map(|it| it.map_or("-".into(), show));
    [
        status.into(),
        baseline,
        or_unknown(row.value, show),
        change.unwrap_or_default(),
        limit,
        name(row),
    ]
}

/// One sentence on why `row` fails.
pub fn failure<M: Into<Gauge> + Copy>(row: &Row<M>) -> String {
    let (Some(value), Some(limit), None) = (row.value, row.limit, row.problem) else {
        return format!("{}: {}", name(row), row.problem.unwrap_or_default());
    };
    let show = |value| show(row.measure.into(), value);
    let change = match row.baseline {
        Some(baseline) if baseline < value => format!("grew from {} to", show(baseline)),
        _ => "is".into(),
    };
    let excess = show(Number(value.0 - limit.0));
    format!("{} {change} {}, {excess} over its limit", name(row), show(value))
}

pub fn cause_cells<M: Into<Gauge> + Copy>(row: &Row<M>, cause: &Cause) -> [String; 4] {
    let unit = if row.measure.into() == Gauge::Heap(Measure::Allocations) { count } else { bytes };
    let (baseline, growth) = match (cause.baseline, cause.growth) {
        (Some(baseline), Some(growth)) => (unit(baseline), format!("+{}", unit(growth))),
        (None, Some(growth)) => ("small".into(), format!("≥ +{}", unit(growth))),
        (_, None) => ("-".into(), "-".into()),
    };
    [
        baseline,
        unit(cause.value),
        growth,
        place(&cause.function, cause.file.as_deref(), cause.line, None),
    ]
}

pub fn cause_table<M: Into<Gauge> + Copy>(row: &Row<M>) -> String {
    let mut table = Table::new(&CAUSE_HEADINGS);
    row.causes.iter().for_each(|cause| table.row(cause_cells(row, cause)));
    if row.causes.is_empty() { String::new() } else { table.to_string() }
}
