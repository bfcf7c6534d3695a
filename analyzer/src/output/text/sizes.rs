//! The screen of `analyze sizes`.

use std::io::{self, Write};

use super::Table;
use super::histogram::{bar, share};
use crate::measures::sizes::{Percentiles, Requests, Sizes};
use crate::words::{bytes, count, or_unknown};

/// `top` limits the list of exact sizes.
pub fn write(out: &mut dyn Write, sizes: &Sizes, top: usize) -> io::Result<()> {
    write_counted(out, sizes, top, "Allocations")
}

/// For a snapshot, which has the live blocks and their usable sizes.
pub(crate) fn write_usable(out: &mut dyn Write, sizes: &Sizes, top: usize) -> io::Result<()> {
    writeln!(
        out,
        "A snapshot does not know the requested sizes. These are the usable sizes of its blocks."
    )?;
    write_counted(out, sizes, top, "Blocks")
}

fn write_counted(out: &mut dyn Write, sizes: &Sizes, top: usize, title: &str) -> io::Result<()> {
    let (Sizes { total, classes, by_count, .. }, counted) = (sizes, title.to_lowercase());
    if total.count == 0 {
        return writeln!(out, "This trace has no {counted}.");
    }
    let Percentiles { min, p50, p90, p99, max } = sizes.percentiles;
    let [min, p50, p90, p99, max] = [min, p50, p90, p99, max].map(|size| or_unknown(size, count));
    let [distinct, for_90, for_99] =
        [by_count.len(), sizes.sizes_covering_90, sizes.sizes_covering_99]
            .map(|sizes| count(sizes as u64));
    writeln!(out, "{title}: {}, for {} in all", count(total.count), bytes(total.bytes))?;
    writeln!(
        out,
        "Bytes each: least {min}, median {p50}, 90% up to {p90}, 99% up to {p99}, most {max}"
    )?;
    writeln!(
        out,
        "Different sizes: {distinct}; it takes {for_90} to cover 90% of the {counted}, and {for_99} to cover 99%"
    )?;

    let table = |first| Table::new(&[first, ">count", ">share", ">bytes", ">rounding", ""]);
    let row = |name: String, requests: &Requests, largest| {
        [
            name,
            count(requests.count),
            share(requests.count, total.count),
            bytes(requests.bytes),
            or_unknown(requests.rounding_bytes, bytes),
            bar(requests.count, largest),
        ]
    };
    let mut by_class = table(">up to");
    let largest = classes.iter().map(|class| class.requests.count).max().unwrap_or(0);
    for class in classes {
        by_class.row(row(bytes(class.max_size), &class.requests, largest));
    }
    write!(out, "\n{by_class}")?;

    let mut exact = table(">size");
    for entry in by_count.iter().take(top) {
        exact.row(row(count(entry.size), &entry.requests, by_count[0].requests.count));
    }
    match top {
        0 => Ok(()),
        _ if top < by_count.len() => write!(out, "\nThe most frequent; --top shows more:\n{exact}"),
        _ => write!(out, "\nEvery size:\n{exact}"),
    }
}
