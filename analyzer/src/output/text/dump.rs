//! The lines of `analyze dump`. Columns have fixed widths, so that each line can be printed at
//! once.

use std::fmt::{self, Display};
use std::io::{self, Write};

use crate::input::Features;
use crate::measures::sites::Site;
use crate::measures::timeline::events::{Address, Detail, Entry};
use crate::words::printable;

pub use crate::output::json::JsonRows;

pub fn write_header(out: &mut dyn Write, has: &Features) -> io::Result<()> {
    match has.timing {
        true => write!(out, "{:>12} {:>12}", "start", "end")?,
        false => write!(out, "{:>12}", "time")?,
    }
    writeln!(
        out,
        " thread {:<14} {:<14} {:>9} {:>9} {:>10} pool",
        "op", "address", "size", "allocated", "heap"
    )
}

pub fn write_entry(
    out: &mut dyn Write,
    entry: &Entry,
    site: Option<&Site>,
    has: &Features,
) -> io::Result<()> {
    write!(out, "{:>12}", Cell(entry.start_ns.or(entry.time_ns).map(seconds)))?;
    if has.timing {
        write!(out, " {:>12}", Cell(entry.end_ns.map(seconds)))?;
    }
    write!(
        out,
        " {:>6} {:<14} {:<14} {:>9} {:>9} {:>10} {:>4}",
        entry.thread,
        entry.op,
        Cell(entry.address.map(|Address(address)| format!("{address:#x}"))),
        Cell(entry.size),
        Cell(entry.allocated),
        Cell(entry.heap),
        Cell(entry.pool)
    )?;
    if entry.failed {
        write!(out, " failed")?;
    }
    if let Some(Address(old)) = entry.old_address {
        write!(out, " from={old:#x}")?;
    }
    if let Some(alignment) = entry.alignment {
        write!(out, " align={alignment}")?;
    }
    for (name, detail) in &entry.details {
        match detail {
            Detail::Number(number) => write!(out, " {name}={number}")?,
            Detail::Text(text) => write!(out, " {name}={}", printable(text))?,
            Detail::Flag(true) => write!(out, " {name}")?,
            Detail::Flag(false) => write!(out, " {name}=no")?,
        }
    }
    match (site, entry.stack) {
        (Some(site), _) => writeln!(out, " {}", printable(&site.label())),
        (None, Some(stack)) => writeln!(out, " stack={stack}"),
        (None, None) => writeln!(out),
    }
}

fn seconds(nanos: u64) -> String {
    format!("{}.{:09}", nanos / 1_000_000_000, nanos % 1_000_000_000)
}

/// A value, or a dash.
struct Cell<T>(Option<T>);

impl<T: Display> Display for Cell<T> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match &self.0 {
            Some(value) => value.fmt(f),
            None => f.pad("-"),
        }
    }
}
