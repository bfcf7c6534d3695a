//! Two runs or two moments, side by side.

use std::io::{self, Write};

use super::sites::title;
use super::{Table, paragraph};
use crate::measures::account::Memory;
use crate::measures::diff::{Change, Described, Diff, Runs, SiteChange};
use crate::words::{bytes, count, counted, duration, or_unknown, percent, place, printable};

type Unit = fn(u64) -> String;

pub fn write(out: &mut dyn Write, diff: &Diff, top: usize) -> io::Result<()> {
    let unit = if diff.by.counts_calls() { count } else { bytes };
    if let Some(headline) = largest_change(diff, unit) {
        writeln!(out, "{}", paragraph(&headline))?;
    }
    writeln!(out, "Before: {}\nAfter:  {}", side(&diff.before), side(&diff.after))?;
    if let Some(runs) = &diff.runs {
        write!(out, "\nWhole run\n{}", whole_runs(runs))?;
    }
    let mut table = table("");
    let measures = &diff.measures;
    for (name, change, unit) in [
        ("heap", measures.heap_bytes, bytes as Unit),
        ("  live", measures.live_bytes, bytes),
        ("  rounding", measures.rounding_bytes, bytes),
        ("  pinned", measures.pinned_bytes, bytes),
        ("  releasable", measures.releasable_bytes, bytes),
        ("resident", measures.rss_bytes, bytes),
        ("live blocks", measures.live_blocks, count),
        ("allocations so far", measures.allocations, count),
        ("bytes allocated so far", measures.allocated_bytes, bytes),
    ] {
        table.row(row(change, unit, name));
    }
    write!(out, "\nAt the moment\n{table}")?;

    let classes = diff.size_classes.iter().map(|class| {
        let name = match class.min_size {
            0 | 2 => format!("up to {}", bytes(class.max_size)),
            min => format!("over {}, up to {}", bytes(min - 1), bytes(class.max_size)),
        };
        row(class.change, unit, &name)
    });
    section(out, &format!("{} by size class", title(diff.by)), "size", classes)?;

    let heading = format!("{} by site", title(diff.by));
    let Some(sites) = &diff.sites else {
        return writeln!(out, "\n{heading}: unknown without call stacks");
    };
    let rows = sites.iter().take(top).map(|site| row(site.change, unit, &label(site)));
    section(out, &heading, "site", rows)?;
    match sites.len().saturating_sub(top) {
        0 => Ok(()),
        hidden => {
            writeln!(out, "  … and {}; --top shows more", counted(hidden as u64, "smaller change"))
        }
    }
}

/// A sentence on the site that changed most. `None` if none changed, or there are no call stacks.
fn largest_change(diff: &Diff, unit: Unit) -> Option<String> {
    let site = diff.sites.as_ref()?.first()?;
    let (before, after) = (unit(site.change.before?), unit(site.change.after?));
    Some(format!("{} changed most at {}, from {before} to {after}.", title(diff.by), label(site)))
}

fn label(site: &SiteChange) -> String {
    place(&site.function, site.file.as_deref(), site.line, site.module.as_deref())
}

/// Writes the parts of RSS side by side, unless neither side has an account.
pub(crate) fn write_parts(
    out: &mut dyn Write,
    before: Option<&Memory>,
    after: Option<&Memory>,
) -> io::Result<()> {
    let Some(either) = before.or(after) else { return Ok(()) };
    let change = |of: &dyn Fn(&Memory) -> u64| Change::new(before.map(of), after.map(of));
    let mut table = table("");
    table.row(row(change(&|memory| memory.rss_bytes), bytes, "RSS"));
    for (index, (name, _)) in either.parts.named().into_iter().enumerate() {
        let part = change(&|memory| memory.parts.named()[index].1);
        if part.before.max(part.after) > Some(0) {
            table.row(row(part, bytes, &format!("  {name}")));
        }
    }
    let [first, second] = [before, after].map(|it| or_unknown(it, |it| duration(it.time_ns)));
    write!(out, "\nIn RAM, as measured at {first} and {second}\n{table}")
}

fn side(Described { trace, at, time_ns }: &Described) -> String {
    let time = time_ns.map(duration).filter(|time| time != at).map(|time| format!(" ({time})"));
    printable(&format!("{trace} at {at}{}", time.unwrap_or_default()))
}

fn whole_runs(runs: &Runs) -> Table {
    let mut table = table("");
    table.row(row(runs.peak_live_bytes, bytes, "peak live"));
    table.row(row(runs.peak_heap_bytes, bytes, "peak heap"));
    table.row(row(runs.final_live_bytes, bytes, "final live"));
    table.row(row(runs.final_heap_bytes, bytes, "final heap"));
    let ratios = &runs.fragmentation;
    let [before, after] = [ratios.before, ratios.after].map(|ratio| or_unknown(ratio, percent));
    table.row([&before, &after, "", "", "fragmentation, peak to peak"]);
    table
}

fn table(last_heading: &str) -> Table {
    Table::new(&[">before", ">after", ">change", ">", last_heading])
}

fn section(
    out: &mut dyn Write,
    heading: &str,
    last_heading: &str,
    rows: impl ExactSizeIterator<Item = [String; 5]>,
) -> io::Result<()> {
    if rows.len() == 0 {
        return writeln!(out, "\n{heading}: no change");
    }
    let mut table = table(last_heading);
    rows.for_each(|row| table.row(row));
    write!(out, "\n{heading}\n{table}")
}

fn row(Change { before, after, change }: Change, unit: Unit, name: &str) -> [String; 5] {
    let [amount, share] = match (change, before) {
        (Some(0), _) => ["0".into(), String::new()],
        (Some(change), Some(before)) => {
            let (sign, size) = (if change < 0 { '-' } else { '+' }, change.unsigned_abs() as u64);
            [format!("{sign}{}", unit(size)), growth(before as f64, before as f64 + change as f64)]
        }
        _ => Default::default(),
    };
    [or_unknown(before, unit), or_unknown(after, unit), amount, share, name.into()]
}

/// `+20.0%`, `-3.5%`, `new`, or nothing if the two are equal.
pub fn growth(before: f64, after: f64) -> String {
    match after - before {
        0.0 => String::new(),
        _ if before == 0.0 => "new".into(),
        change => {
            format!("{}{}", if change < 0.0 { '-' } else { '+' }, percent(change.abs() / before))
        }
    }
}
