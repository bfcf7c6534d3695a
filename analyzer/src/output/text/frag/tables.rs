//! The parts of the screen that are tables. Each is empty where there is nothing to show.

use std::cmp::Reverse;

use super::paragraph;
use crate::answer::findings::EstimatedSite;
use crate::answer::frag::{Frag, Judged};
use crate::measures::account::Memory;
use crate::measures::failures::Cause;
use crate::measures::sites::Site;
use crate::measures::state::{Pool, State};
use crate::measures::waste::Waste;
use crate::output::text::Table;
use crate::words::{bytes, count, duration, or_unknown, within};

/// At least this many arenas are shown, whatever `--top` says.
const MIN_POOLS: usize = 10;
/// The title and the first heading of the table of the largest users.
pub const USERS: [&str; 2] = ["Sites with the most in live blocks and mappings:", ">in RAM"];

/// The peak and the end of live bytes, heap and RSS. A sample cannot tell the live bytes.
pub fn levels(frag: &Frag, is_sample: bool) -> String {
    let summary = &frag.summary;
    let mut table = Table::new(&["", ">peak", ">end", ""]);
    let live = (Some(summary.peak_live_bytes), Some(summary.final_live_bytes));
    let rows = [
        ("live", live, "what the program asked for and has not freed"),
        ("heap", (summary.peak_heap_bytes, summary.final_heap_bytes), "what the allocator holds"),
        ("RSS", (frag.peak_rss_bytes, frag.final_rss_bytes), "what the process has in RAM"),
    ];
    for (name, (peak, end), meaning) in rows.into_iter().skip(usize::from(is_sample)) {
        table.row([name, &or_unknown(peak, bytes), &or_unknown(end, bytes), meaning]);
    }
    table.to_string()
}

pub fn moments(frag: &Frag) -> String {
    let Some(moments) = &frag.moments else { return String::new() };
    let mut states = vec![&moments.peak_heap, &moments.worst, &moments.end];
    let chosen = moments.chosen.as_ref();
    states.extend(chosen.filter(|chosen| states.iter().all(|state| state.moment != chosen.moment)));
    let headings: Vec<String> = states.iter().map(|state| format!(">{}", state.moment)).collect();
    let headings = headings.iter().map(String::as_str);
    let mut table = Table::new(&[""].into_iter().chain(headings).chain([""]).collect::<Vec<_>>());
    let mut row = |name: &str, cell: fn(&State) -> String, meaning: &str| {
        let cells = states.iter().map(|state| cell(state));
        table.row([name.into()].into_iter().chain(cells).chain([meaning.into()]));
    };
    row("time", |at| or_unknown(at.time_ns, duration), "");
    row("heap", |at| bytes(at.waste.heap_bytes), "");
    row("  live", |at| bytes(at.waste.live_bytes), "");
    row("  rounding", |at| bytes(at.waste.rounding_bytes), "and headers");
    row("  pinned", |at| bytes(at.waste.pinned_bytes), "free, but on pages with a live block");
    row("  releasable", |at| bytes(at.waste.releasable_bytes), "whole free pages, in RAM or not");
    row(
        "holes",
        |at| or_unknown(at.holes, |holes| count(holes.count)),
        "free ranges below a live block",
    );
    row("largest hole", |at| or_unknown(at.holes, |holes| bytes(holes.largest_bytes)), "");
    table.to_string()
}

pub fn pools(frag: &Frag, top: usize) -> String {
    let Some(focus) = &frag.focus else { return String::new() };
    let has_sites = focus.pools.iter().any(|pool| pool.top_site.is_some());
    if focus.pools.len() < 2 && !has_sites {
        return String::new();
    }
    let mut by_size: Vec<(usize, &Pool)> = focus.pools.iter().enumerate().collect();
    // The mmapped blocks, which have no holes, always keep their row.
    by_size.sort_by_key(|(_, pool)| (pool.holes.is_some(), Reverse(pool.waste.heap_bytes)));
    let (shown, rest) = by_size.split_at_mut(top.max(MIN_POOLS).min(focus.pools.len()));
    shown.sort_by_key(|&(id, pool)| (pool.holes.is_none(), id));

    let holder = if has_sites { "top held up by" } else { "" };
    let mut table = Table::new(&["", ">heap", ">live", ">pinned", ">releasable", holder]);
    let parts = |it: &Waste| [it.heap_bytes, it.live_bytes, it.pinned_bytes, it.releasable_bytes];
    for (_, pool) in shown {
        let cells = [pool.name.clone()].into_iter().chain(parts(&pool.waste).map(bytes));
        table.row(cells.chain(pool.top_site.as_ref().map(Site::label)));
    }
    let more = match rest.len() {
        0 => String::new(),
        smaller => format!("  and {} smaller; --top or --json shows them\n", count(smaller as u64)),
    };
    paragraph(&format!("The heap at {}, in RAM or not:", focus.moment.in_words()))
        + &table.to_string()
        + &more
}

pub fn sites(frag: &Frag, top: usize) -> String {
    let sites = frag.focus.iter().flat_map(|focus| focus.pinning_sites.iter().flatten()).take(top);
    let mut table = Table::new(&[">pins", ">with live", ">blocks", "site"]);
    for site in sites.clone() {
        table.row([bytes(site.bytes), bytes(site.live_bytes), count(site.count), site.label()]);
    }
    match &frag.focus {
        Some(focus) if sites.count() > 0 => {
            let title = format!("Sites that pin free memory at {}:", focus.moment.in_words());
            paragraph(&title) + &table.to_string()
        }
        _ => String::new(),
    }
}

pub fn users(judged: &Judged, memory: &Memory, top: usize) -> String {
    let sites = judged.users.iter().flatten().take(top).cloned().map(EstimatedSite::exact);
    large_sites(USERS, &sites.collect::<Vec<_>>(), memory, top)
}

/// The first `top` of `sites`, without those under 1% of RSS. `heading` is for their bytes.
pub fn large_sites(
    [title, heading]: [&str; 2],
    sites: &[EstimatedSite],
    memory: &Memory,
    top: usize,
) -> String {
    let least = memory.rss_bytes / 100;
    let mut shown = sites.iter().take(top).filter(|it| it.site.bytes >= least).peekable();
    if shown.peek().is_none() {
        return String::new();
    }
    let mut table = Table::new(&[heading, ">asked for", ">count", "site"]);
    for EstimatedSite { site, errors } in shown {
        table.row([
            within(site.bytes, errors.bytes, bytes),
            within(site.live_bytes, errors.live_bytes, bytes),
            within(site.count, errors.count, count),
            site.label(),
        ]);
    }
    format!("{title}\n{table}")
}

pub fn latency(frag: &Frag) -> String {
    let Some(latency) = &frag.latency else { return String::new() };
    let headings =
        ["time per call", ">calls", ">median", ">90%", ">99%", ">99.9%", ">max", ">total"];
    let mut table = Table::new(&headings);
    for op in latency {
        let times = [op.p50_ns, op.p90_ns, op.p99_ns, op.p999_ns, op.max_ns, op.total_ns];
        table.row([op.op.into(), count(op.calls)].into_iter().chain(times.map(duration)));
    }
    table.to_string()
}

pub fn failures(frag: &Frag) -> String {
    const SHOWN: usize = 3;
    let title = match frag.failed_allocations {
        0 => return String::new(),
        1 => "1 request failed:".into(),
        failed if failed <= SHOWN as u64 => format!("{failed} requests failed:"),
        failed => format!("{} requests failed, these first:", count(failed)),
    };
    let mut table = Table::new(&[">time", ">asked for", ">free", ">largest hole", "cause", ""]);
    for failure in frag.failures.iter().take(SHOWN) {
        let cause = match failure.cause {
            Cause::Full => "heap full",
            Cause::Fragmented => "heap fragmented",
            Cause::Refused => "refused",
        };
        table.row([
            or_unknown(failure.time_ns, duration),
            bytes(failure.requested_bytes),
            or_unknown(failure.free_bytes, bytes),
            or_unknown(failure.largest_hole_bytes, bytes),
            cause.into(),
            failure.site.as_ref().map(Site::label).unwrap_or_default(),
        ]);
    }
    format!("{title}\n{table}")
}
