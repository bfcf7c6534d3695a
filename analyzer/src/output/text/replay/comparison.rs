//! The tables that compare embedded heaps.

use std::io::{self, Write};

use super::paragraph;
use crate::output::text::Table;
use crate::replay::{LockReason, Point, Ranking, Report, Row, Standing};
use crate::words::{bytes, count, duration, or_unknown, percent};

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const CHART_WIDTH: u64 = 20;

/// The rounds that the ageing table has room for.
const SHOWN_ROUNDS: usize = 6;

pub fn write(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    write_smallest(out, report)?;
    write_largest(out, report)?;
    write_compaction(out, report)?;
    write_ageing(out, report)?;
    report.ranking.as_ref().map_or(Ok(()), |ranking| write_ranking(out, ranking))
}

/// A titled table, unless it has no rows.
fn section<const N: usize>(
    out: &mut dyn Write,
    title: &str,
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> io::Result<()> {
    let mut table = Table::new(&headings);
    let any = rows.into_iter().map(|cells| table.row(cells)).count() > 0;
    if any {
        write!(out, "\n{title}\n{table}")?;
    }
    Ok(())
}

fn write_smallest(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let mut found: Vec<_> =
        report.results.iter().filter_map(|row| Some((row, row.smallest_heap?))).collect();
    found.sort_by_key(|(_, smallest)| smallest.bytes);
    let rows = found.iter().map(|(row, smallest)| {
        let excess = (report.peak_live_bytes > 0)
            .then(|| smallest.bytes as f64 / report.peak_live_bytes as f64 - 1.0);
        let note =
            if smallest.limited_by_effort { "smaller ones do little but compact" } else { "" };
        let (size, exact) = (bytes(smallest.bytes), count(smallest.bytes));
        [row.allocator.clone(), size, exact, or_unknown(excess, percent), note.into()]
    });
    let headings = ["heap", ">size", ">bytes", ">over live", ""];
    section(out, "The smallest heap in which the trace completes", headings, rows)?;
    if !found.is_empty() {
        writeln!(out, "A slightly larger heap can fail, as its size changes where blocks go.")?;
        writeln!(out, "Check the size that you choose with --with NAME:limit=SIZE.")?;
    }
    Ok(())
}

/// Whether the replay had a larger heap than the smallest in which the trace completes.
fn is_roomy(row: &Row, heap_bytes: u64) -> bool {
    row.smallest_heap.is_none_or(|smallest| smallest.bytes != heap_bytes)
}

fn write_largest(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let rows = report.results.iter().filter_map(|row| {
        // The smallest possible heap is always full at some point, so it is not listed.
        let it = row.largest_allocatable.filter(|largest| is_roomy(row, largest.heap_bytes))?;
        let [size, lowest, mean] = [it.heap_bytes, it.lowest_bytes, it.mean_bytes].map(bytes);
        let failed = or_unknown(row.failed_allocations, count);
        Some([row.allocator.clone(), size, lowest, mean, failed, chart(row, it.heap_bytes)])
    });
    let headings = ["heap", ">limit", ">lowest", ">mean", ">failures", "over time"];
    section(out, "The largest block that could be allocated", headings, rows)
}

/// The lowest value in each stretch of operations, as a share of the heap.
fn chart(row: &Row, heap_bytes: u64) -> String {
    let operations = row.curve.last().map_or(0, |last| last.operations);
    let column = |point: &Point| (point.operations - 1) * CHART_WIDTH / operations;
    let bars = row.curve.chunk_by(|a, b| column(a) == column(b)).map(|stretch| {
        let lowest = stretch.iter().filter_map(|point| point.largest_allocatable_bytes).min();
        BARS[((lowest.unwrap_or(0) as f64 / heap_bytes as f64 * 8.0) as usize).min(7)]
    });
    bars.collect()
}

fn write_compaction(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let found = || report.results.iter().filter_map(|row| Some((row, row.compaction?)));
    let rows = found().map(|(row, it)| {
        [
            row.allocator.clone(),
            count(it.compactions),
            bytes(it.bytes_moved),
            if it.compactions > 0 { duration(it.longest_pause_nanos) } else { "none".into() },
            percent(it.locked_share),
            percent(it.mean_locked_share),
        ]
    });
    let headings =
        ["heap", ">compactions", ">moved", ">longest pause", ">ever locked", ">at a time"];
    section(out, "Compaction, and the share of blocks locked", headings, rows)?;
    let note = match found().next().map(|(_, compaction)| compaction.locks) {
        None => return Ok(()),
        Some(LockReason::None) => {
            "All blocks count as unlocked, so this is the best case. Real locks are inferred \
             from a trace made with `analyze record --accesses`."
        }
        Some(LockReason::Explicit) => "Blocks are locked where the trace says so.",
        Some(LockReason::Coarse) => {
            "Locks are inferred from the accesses, for a block's whole life."
        }
        Some(LockReason::Fine) => "Locks are inferred from the accesses, around each burst.",
    };
    let caveat = match found().any(|(row, it)| is_roomy(row, it.heap_bytes)) {
        true => {
            " The heap compacts only when it is full, so judge it by --smallest-heap, not by its peak."
        }
        false => "",
    };
    paragraph(out, &format!("{note}{caveat}"))
}

fn write_ageing(out: &mut dyn Write, report: &Report) -> io::Result<()> {
    let Some(ageing) = report.ageing else { return Ok(()) };
    let (last, columns) = (ageing.rounds as usize - 1, SHOWN_ROUNDS.min(ageing.rounds as usize));
    let shown: Vec<usize> = (0..columns).map(|it| it * last / (columns - 1).max(1)).collect();
    let titles: Vec<String> = shown.iter().map(|round| format!(">round {}", round + 1)).collect();
    let headings: Vec<&str> =
        ["heap"].into_iter().chain(titles.iter().map(String::as_str)).collect();
    let cells = |name: &str, row: &Row, figure: fn(&Point) -> Option<u64>| {
        let figures = shown.iter().map(|&round| {
            let point = row.rounds.get(round)?;
            let failed = point.failed_allocations.is_some_and(|failures| failures > 0);
            figure(point).map(|figure| if failed { "failed".into() } else { bytes(figure) })
        });
        [Some(name.to_string())].into_iter().chain(figures).collect::<Option<Vec<_>>>()
    };
    let (mut sizes, mut largest) = (Table::new(&headings), Table::new(&headings));
    let mut whole = report.results.iter().filter(|row| row.problem.is_none());
    let live = whole.find_map(|row| cells("live bytes", row, |point| Some(point.live_bytes)));
    live.into_iter().for_each(|cells| sizes.row(cells));
    let mut any_bounded = false;
    for row in &report.results {
        let size = cells(&row.allocator, row, |point| Some(point.heap_bytes));
        size.into_iter().for_each(|cells| sizes.row(cells));
        if let Some(cells) = cells(&row.allocator, row, |point| point.largest_allocatable_bytes) {
            largest.row(cells);
            any_bounded = true;
        }
    }
    let (share, seed) = (percent(ageing.free_share), ageing.seed);
    write!(
        out,
        "\nHeap size after each round, with {share} of the survivors freed (seed {seed})\n{sizes}"
    )?;
    if any_bounded {
        write!(out, "\nThe largest block that could be allocated after each round\n{largest}")?;
    }
    Ok(())
}

fn write_ranking(out: &mut dyn Write, ranking: &Ranking) -> io::Result<()> {
    let cells = |it: &Standing, unit: fn(u64) -> String| {
        let [distance, mean] = [it.mean_distance, it.mean].map(|value| unit(value.round() as u64));
        let [best, worst] = [it.best_share, it.worst_share].map(percent);
        let penalty = format!("{:.3}", it.penalty);
        [it.allocator.clone(), penalty, distance, best, worst, mean, unit(it.median)]
    };
    let headings = ["heap", ">penalty", ">behind best", ">best", ">worst", ">mean", ">median"];
    let size = bytes(ranking.heap_bytes);
    let title =
        format!("Space: ranked at each operation by the largest allocatable block in {size}");
    section(out, &title, headings, ranking.space.iter().map(|it| cells(it, bytes)))?;
    let title = "Speed: ranked at each operation by its time";
    section(out, title, headings, ranking.speed.iter().map(|it| cells(it, duration)))?;
    if ranking.left_out.is_empty() {
        return Ok(());
    }
    let names = ranking.left_out.join(", ");
    writeln!(out)?;
    paragraph(out, &format!("Not ranked, for lack of memory: {names}. Try a larger --heap-size."))
}
