//! Ranked sites.

use std::io::{self, Write};

use super::{Table, paragraph};
use crate::measures::sites::{Amount, Entry, Key, Listing, Remarks, StackFrame};
use crate::words::{self, bytes, count, counted, duration, percent, printable};

pub use crate::released::output_text_sites::*;

const STACKS_PER_SITE: usize = 3;

/// What `key` measures, as a heading.
pub fn title(key: Key) -> &'static str {
    match key {
        Key::Pinned => "Pinned bytes",
        Key::Live => "Live bytes",
        Key::Leaked => "Bytes never freed",
        Key::Count => "Allocations",
        Key::Bytes => "Bytes allocated",
        Key::Temporary => "Temporary allocations",
        Key::Rounding => "Headers and rounding",
    }
}

/// A number that `key` ranks by.
pub fn weight(key: Key, weight: u64) -> String {
    if key.counts_calls() { count(weight) } else { bytes(weight) }
}

pub fn write(out: &mut dyn Write, listing: &Listing) -> io::Result<()> {
    let Listing { by: key, total, sites, .. } = listing;
    let time = listing.time_ns.map(duration).filter(|time| *time != listing.at);
    writeln!(
        out,
        "{} {} {}{}: {}",
        title(*key),
        if key.is_cumulative() { "up to" } else { "at" },
        printable(&listing.at),
        time.map(|time| format!(" ({time})")).unwrap_or_default(),
        match listing.total_sites as u64 {
            0 => "none".into(),
            sites =>
                format!("{} from {}", weight(*key, total.weight(*key)), counted(sites, "site")),
        }
    )?;
    if !sites.is_empty() {
        writeln!(out)?;
        // Every row is one line, so the stacks can go between them.
        let table = table(listing).to_string();
        let mut lines = table.lines();
        writeln!(out, "{}", lines.next().unwrap_or_default())?;
        for (line, entry) in lines.zip(sites) {
            writeln!(out, "{line}")?;
            write_stacks(out, entry, *key)?;
        }
    }
    if let hidden @ 1.. = listing.total_sites - sites.len() {
        writeln!(out, "  … and {}; --top shows more", counted(hidden as u64, "smaller site"))?;
    }
    write_set_apart(out, listing)
}

/// The heading over the sites of malloc, or of one of the program's own pools.
pub(crate) fn write_owner(
    out: &mut dyn Write,
    pool: Option<&str>,
    is_first: bool,
) -> io::Result<()> {
    let owner = pool.map_or("malloc's heap".into(), |name| format!("the pool {}", printable(name)));
    writeln!(out, "{}In {owner}", if is_first { "" } else { "\n" })
}

pub(crate) fn write_remarks(
    out: &mut dyn Write,
    listing: &Listing,
    remarks: &Remarks,
) -> io::Result<()> {
    if let Some(first) = listing.sites.first().filter(|_| !remarks.callers.is_empty()) {
        let (mut table, key) = (Table::new(&[">", ">", ""]), listing.by);
        for caller in &remarks.callers {
            let share = caller.amount as f64 / listing.total.weight(key) as f64;
            table.row([weight(key, caller.amount), percent(share), caller.label()]);
        }
        write!(out, "\n{} is reached from\n{table}", printable(&first.site.label()))?;
    }
    if !remarks.wrappers.is_empty() {
        let names: Vec<_> = remarks.wrappers.iter().map(|it| words::short_name(it)).collect();
        let names = names.join(", ");
        let text = format!(
            "Passed over as allocation wrappers: {names}. --blame NAME keeps one as a site."
        );
        write!(out, "\n{}", paragraph(&text))?;
    }
    remarks.advice.iter().try_for_each(|advice| write!(out, "\n{}", paragraph(advice)))
}

fn table(listing: &Listing) -> Table {
    let key = listing.by;
    let mut table = Table::new(match key {
        Key::Pinned => &[">pinned", ">share", ">live", ">blocks", "site"],
        Key::Rounding => &[">rounding", ">share", ">live", ">blocks", "site"],
        Key::Live => &[">live", ">share", ">blocks", "site"],
        Key::Leaked => &[">leaked", ">share", ">blocks", "site"],
        Key::Bytes => &[">bytes", ">share", ">allocations", "site"],
        Key::Count | Key::Temporary => &[">allocations", ">share", ">bytes", "site"],
    });
    for Entry { site, .. } in &listing.sites {
        let share = site.weight(key) as f64 / listing.total.weight(key) as f64;
        let mut cells = vec![weight(key, site.weight(key)), percent(share)];
        cells.extend(matches!(key, Key::Pinned | Key::Rounding).then(|| bytes(site.live_bytes)));
        cells.push(if key.counts_calls() { bytes(site.bytes) } else { count(site.count) });
        cells.push(site.label());
        table.row(cells);
    }
    table
}

fn amount(amount: &Amount, key: Key) -> String {
    let noun = if key.is_cumulative() { "allocation" } else { "block" };
    format!("{}, {}", bytes(amount.bytes), counted(amount.count, noun))
}

fn write_stacks(out: &mut dyn Write, entry: &Entry, key: Key) -> io::Result<()> {
    for stack in entry.stacks.iter().take(STACKS_PER_SITE) {
        writeln!(out, "      {}", amount(&stack.amount, key))?;
        for StackFrame { function, file, line, module } in &stack.frames {
            let place = words::place(function, file.as_deref(), *line, module.as_deref());
            writeln!(out, "        {}", printable(&place))?;
        }
        match stack.end {
            "cut" => writeln!(out, "        … the unwinder could not go on")?,
            "truncated" => {
                writeln!(out, "        … cut off; `analyze record --stacks N` keeps more frames")?
            }
            _ => {}
        }
    }
    if let hidden @ 1.. = entry.stacks.len().saturating_sub(STACKS_PER_SITE) {
        writeln!(out, "      … and {}; --json has all", counted(hidden as u64, "smaller stack"))?;
    }
    if entry.stacks.is_empty() { Ok(()) } else { writeln!(out) }
}

fn write_set_apart(out: &mut dyn Write, listing: &Listing) -> io::Result<()> {
    let runtime = listing.set_apart.runtime_leaks.iter().filter(|leaks| leaks.count > 0);
    let runtime = runtime.map(|it| (it, "kept by the runtimes; --runtime-leaks lists them".into()));
    let suppressed = listing.set_apart.suppressed.iter();
    let suppressed = suppressed.map(|it| (&it.amount, format!("leak:{}", it.pattern)));
    let piles: Vec<(&Amount, String)> = runtime.chain(suppressed).collect();
    if piles.is_empty() {
        return Ok(());
    }
    let mut table = Table::new(&[">", ""]);
    piles.into_iter().for_each(|(pile, why)| table.row([amount(pile, listing.by), why]));
    write!(out, "\nSet apart\n{table}")
}
