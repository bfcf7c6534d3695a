//! The screen for a sampled trace. It shows only figures that are exact or have a known error.

use super::{memory, paragraph, prose};
use crate::answer::findings::EstimatedSite;
use crate::answer::frag::{Estimates, Judged};
use crate::measures::account::Memory;
use crate::output::text::Table;
use crate::words::{bytes, count, or_unknown, within};

/// The sections that follow the findings.
pub(super) fn sections(
    judged: &Judged,
    (account, estimates): (&Memory, &Estimates),
    top: usize,
) -> Vec<String> {
    let (frag, least) = (&judged.frag, account.rss_bytes / 100);
    let mut levels = Table::new(&["", ">peak", ">end", ""]);
    let heap = [frag.summary.peak_heap_bytes, frag.summary.final_heap_bytes];
    for (name, [peak, end], meaning) in [
        ("heap", heap, "what the allocator holds"),
        ("RSS", [frag.peak_rss_bytes, frag.final_rss_bytes], "what the process has in RAM"),
    ] {
        levels.row([name, &or_unknown(peak, bytes), &or_unknown(end, bytes), meaning]);
    }
    let users = ["Sites with the most in live blocks and mappings:", ">in RAM"];
    let mut sections = vec![
        prose::account_title(judged, account) + &memory::account(account),
        sites(users, &estimates.users, least, top),
        sites(["Sites that pin free memory:", ">pins"], &estimates.pinning_sites, least, top),
        prose::caveats(frag),
        levels.to_string(),
    ];
    if judged.findings.iter().any(|finding| finding.is_the_allocators()) {
        sections.push(paragraph(
            "Nothing suggested here was tested. `analyze why` tests cures on a trace that was recorded without --sample.",
        ));
    }
    sections
}

fn sites([title, heading]: [&str; 2], sites: &[EstimatedSite], least: u64, top: usize) -> String {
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
