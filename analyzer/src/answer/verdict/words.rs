//! Puts a verdict into words, for callers that have only a [`Report`] and no advice.

use crate::measures::sites::{Key, Site};
use crate::replay::{Report, Switch, Verdict, is_significant};
use crate::words::bytes;

/// The advice, and any text to paste.
pub fn sentences(report: &Report) -> Option<(String, Option<String>)> {
    Some(match report.verdict.as_ref()? {
        Verdict::Switch(switch) => (recommend(switch), switch.setting.clone()),
        Verdict::NoAllocatorHelps { by, site } => (blame(*by, site.as_ref()), None),
    })
}

fn recommend(Switch { allocator, setting, before, after, .. }: &Switch) -> String {
    let peak = change("Peak", before.peak_rss_bytes, after.peak_rss_bytes);
    let last = change("final", before.final_rss_bytes, after.final_rss_bytes);
    let paste = if setting.is_some() { " Put this before the command:" } else { "" };
    format!("use {allocator}. {peak}, and {last}.{paste}")
}

fn change(which: &str, before: u64, after: u64) -> String {
    let (from, to, difference) = (bytes(before), bytes(after), before.abs_diff(after));
    match (is_significant(difference, before), after < before) {
        (false, _) => format!("{which} RSS stays near {from}"),
        (true, true) => format!("{which} RSS falls by {}, from {from} to {to}", bytes(difference)),
        (true, false) => format!("{which} RSS rises from {from} to {to}"),
    }
}

fn blame(by: Key, site: Option<&Site>) -> String {
    match (by, site.map(Site::label)) {
        (Key::Pinned, Some(site)) => format!(
            "no allocator helps. The blocks of {site} pin free memory: allocate them apart from \
             short-lived blocks."
        ),
        (_, Some(site)) => format!("no allocator helps. To use less memory, start at {site}."),
        (_, None) => "no allocator helps.".into(),
    }
}
