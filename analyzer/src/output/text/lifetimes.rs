//! The screen of `analyze lifetimes`.

use std::io::{self, Write};

use super::Table;
use super::histogram::{bar, share};
use crate::measures::lifetimes::{Blocks, Class, Lifetimes};
use crate::words::{bytes, count, duration, percent};

pub fn write(out: &mut dyn Write, lifetimes: &Lifetimes) -> io::Result<()> {
    let Lifetimes { freed, never_freed, operations, .. } = lifetimes;
    if freed.count + never_freed.count == 0 {
        return writeln!(out, "This trace has no allocations.");
    }
    let [ended, left] =
        [freed, never_freed].map(|it| format!("{} ({})", count(it.count), bytes(it.bytes)));
    writeln!(out, "Blocks freed: {ended}. Never freed: {left}.")?;

    if freed.count > 0 {
        let under = |class: &Class, unit: fn(u64) -> String| match class.max {
            0 => "0".into(),
            max => format!("< {}", unit(max.saturating_add(1))),
        };
        match &lifetimes.by_time_ns {
            Some(classes) => {
                let rows = classes.iter().map(|class| (under(class, duration), class.blocks));
                histogram(out, "Lifetime of the freed blocks, in time", rows)?
            }
            None => writeln!(out, "\nLifetime in time: unknown, since this trace has no times.")?,
        }
        let rows = lifetimes.by_bytes_allocated.iter().map(|it| (under(it, bytes), it.blocks));
        histogram(out, "In bytes allocated meanwhile", rows)?;
        let rows = lifetimes.by_operations.iter().map(|class| {
            let of_all = share(class.max.min(*operations), *operations);
            (format!("{} {:>7}", under(class, count), format!("({of_all})")), class.blocks)
        });
        let title =
            format!("In operations meanwhile, and as a share of all {}", count(*operations));
        histogram(out, &title, rows)?;
    }
    if let Some(classes) = &lifetimes.by_own_share {
        let rows = classes.iter().map(|it| (format!("≤ {}", percent(it.max_share)), it.blocks));
        histogram(
            out,
            "Each block's own accesses, as a share of the operations in its life",
            rows,
        )?;
    }
    Ok(())
}

fn histogram(
    out: &mut dyn Write,
    title: &str,
    rows: impl Iterator<Item = (String, Blocks)> + Clone,
) -> io::Result<()> {
    let counts = rows.clone().map(|(_, blocks)| blocks.count);
    let (total, largest) = (counts.clone().sum(), counts.max().unwrap_or(0));
    let mut table = Table::new(&[">", ">blocks", ">share", ">bytes", ""]);
    for (name, Blocks { count: blocks, bytes: size }) in rows {
        table.row([name, count(blocks), share(blocks, total), bytes(size), bar(blocks, largest)]);
    }
    write!(out, "\n{title}:\n{table}")
}
