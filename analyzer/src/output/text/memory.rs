//! The account and the findings, as `frag` and `why` show them.

use super::{Table, WIDTH, paragraph, wrapped};
use crate::answer::findings::Finding;
use crate::measures::account::Memory;
use crate::words::{bytes, percent, printable, within};

/// A description of each part, in the order of `Parts::named`.
const MEANINGS: [&str; 11] = [
    "asked for and not freed",
    "headers, and sizes rounded up",
    "free, but on pages with a live block",
    "freed blocks in glibc's caches",
    "whole free pages that the allocator keeps",
    "mapped by the program itself",
    "shared memory",
    "threads' stacks",
    "static data",
    "code and mapped files",
    "none of the above",
];
const BAR_WIDTH: f64 = 20.0;

/// The table of RSS. Parts under 1% are summed in one row.
pub(crate) fn account(memory: &Memory) -> String {
    let mut table = Table::new(&["", ">", ">", "", ""]);
    let errors = memory.sample.as_ref().map(|sample| sample.errors.named()).unwrap_or_default();
    // The bars are shorter in a sample, to leave room for the errors.
    let bar_width = if memory.sample.is_some() { BAR_WIDTH / 2.0 } else { BAR_WIDTH };
    let mut row = |name: &str, part: u64, names: &[&str], meaning: &str| {
        let errors = errors.iter().filter(|error| names.contains(&error.0));
        // The errors of several parts mostly cancel, so their sum gets the largest of them.
        let amount = within(part, errors.map(|error| error.1).max().unwrap_or(0), bytes);
        let share = part as f64 / memory.rss_bytes.max(1) as f64;
        let bar = "█".repeat((share * bar_width).round() as usize);
        table.row([name, &amount, &percent(share), &bar, meaning]);
    };
    let parts = memory.parts.named().into_iter().zip(MEANINGS).filter(|((_, part), _)| *part > 0);
    let (mut large, mut small): (Vec<_>, Vec<_>) =
        parts.partition(|((name, part), _)| *part >= memory.rss_bytes / 100 || *name == "live");
    if small.len() == 1 {
        large.append(&mut small);
    }
    large.iter().for_each(|&((name, part), meaning)| row(name, part, &[name], meaning));
    if !small.is_empty() {
        small.sort_by_key(|((_, part), _)| std::cmp::Reverse(*part));
        let all: Vec<&str> = small.iter().map(|((name, _), _)| *name).collect();
        let names = all.iter().copied().take(3);
        let names: Vec<&str> = names.chain((small.len() > 3).then_some("…")).collect();
        row("other", small.iter().map(|((_, part), _)| part).sum(), &all, &names.join(", "));
    }
    let huge = (memory.huge_page_bytes > 0)
        .then(|| format!("  {} of this lies in huge pages.\n", bytes(memory.huge_page_bytes)));
    let swapped = (memory.swapped_bytes > 0)
        .then(|| format!("  A further {} is in swap.\n", bytes(memory.swapped_bytes)));
    let free = memory.parts.pinned + memory.parts.releasable;
    let caches = (!memory.caches_measured && free >= memory.rss_bytes / 10).then(|| {
        "  The allocator's caches were not read, and count as pinned or releasable.\n".into()
    });
    let sample = memory.sample.as_ref().map(|sample| {
        let pages = sample.one_page_in;
        format!("  A figure with ± is estimated from 1 page in {pages}, and is that close 19 times in 20.\n")
    });
    let pools = memory.pools.iter().filter(|pool| pool.bytes() >= memory.rss_bytes / 100);
    let pools = pools.map(|pool| {
        let (all, live, pinned) = (bytes(pool.bytes()), bytes(pool.live), bytes(pool.pinned));
        let name = printable(&pool.name);
        format!(
            "  {all} of this lies in the pool {name}, where {live} is live and {pinned} pinned.\n"
        )
    });
    [table.to_string()]
        .into_iter()
        .chain(pools)
        .chain(sample)
        .chain(huge)
        .chain(swapped)
        .chain(caches)
        .collect()
}

/// Numbered, unless there is only one.
pub(crate) fn findings(findings: &[Finding]) -> String {
    if let [only] = findings {
        return paragraph(&only.text);
    }
    let item = |(number, finding): (usize, &Finding)| {
        let text = wrapped(&finding.text, WIDTH - 3);
        format!("{number}. {}\n", text.join("\n   "))
    };
    (1..).zip(findings).map(item).collect()
}
