//! The verdict, in words.

use crate::measures::sites::{Key, Site};
use crate::replay::{Report, Switch, Verdict, is_significant};
use crate::words::{bytes, duration};

/// The advice, and any text to paste.
pub fn sentences(report: &Report) -> Option<(String, Option<String>)> {
    Some(match report.verdict.as_ref()? {
        Verdict::Switch(switch) => recommend(switch, report),
        Verdict::NoAllocatorHelps { by, site } => (blame(*by, site.as_ref()), None),
    })
}

fn recommend(switch: &Switch, report: &Report) -> (String, Option<String>) {
    let Switch { allocator, before, after, .. } = switch;
    let peak = change("Peak", before.peak_rss_bytes, after.peak_rss_bytes);
    let last = change("final", before.final_rss_bytes, after.final_rss_bytes);
    let cost = match before.with_faults_nanos.zip(after.with_faults_nanos) {
        Some((before, after)) => cost(before, after),
        None => "Its cost is unknown, as the recorded allocator was not replayed.".into(),
    };
    let only_final = !is_significant(
        before.peak_rss_bytes.saturating_sub(after.peak_rss_bytes),
        before.peak_rss_bytes,
    );
    let caveat = match only_final && report.final_live_bytes < report.peak_live_bytes / 20 {
        true => " The program had freed nearly all by its end, so this matters only if it runs on.",
        false => "",
    };
    let limits_arenas = switch.setting.as_ref().is_some_and(|it| it.contains("ARENA_MAX"));
    let contention = match limits_arenas && report.threads > 1 {
        true => " Threads that allocate at once will wait for each other, which is not measured.",
        false => "",
    };
    let by_bytes = switch.trim_every_bytes.map(|period| format!("{} allocated", bytes(period)));
    let (action, paste) =
        match (switch.trim_every_nanos.map(duration).or(by_bytes), &switch.setting) {
            (Some(period), None) => {
                (format!("Make this call every {period}:"), Some("malloc_trim(0);".into()))
            }
            (Some(period), setting) => {
                (format!("Call malloc_trim(0) every {period}, and run with:"), setting.clone())
            }
            (None, Some(setting)) => ("Put this before the command:".into(), Some(setting.clone())),
            (None, None) => {
                ("Remove the allocator and the settings of the recorded run.".into(), None)
            }
        };
    (format!("use {allocator}. {peak}, and {last}. {cost}{contention}{caveat} {action}"), paste)
}

fn change(which: &str, before: u64, after: u64) -> String {
    let (from, to, difference) = (bytes(before), bytes(after), before.abs_diff(after));
    match (is_significant(difference, before), after < before) {
        (false, _) => format!("{which} RSS stays near {from}"),
        (true, true) => format!("{which} RSS falls by {}, from {from} to {to}", bytes(difference)),
        (true, false) => format!("{which} RSS rises from {from} to {to}"),
    }
}

fn cost(before: u64, after: u64) -> String {
    let difference = before.abs_diff(after);
    match (difference > (before / 5).max(2_000_000), after > before) {
        (false, _) => "It costs about the same processor time.".into(),
        (true, true) => format!(
            "It costs {} more processor time: calls and page faults take {} instead of {}.",
            duration(difference),
            duration(after),
            duration(before)
        ),
        (true, false) => format!("It also saves {} of processor time.", duration(difference)),
    }
}

fn blame(by: Key, site: Option<&Site>) -> String {
    let advice = match (by, site) {
        (Key::Pinned, Some(site)) => format!(
            "Change {}: its {} of blocks pin {} of free memory on their pages. Allocate them apart \
             from short-lived blocks, or copy them together afterwards.",
            site.label(),
            bytes(site.live_bytes),
            bytes(site.bytes)
        ),
        (_, Some(site)) => format!(
            "To use less memory, allocate less: start at {}, which holds {} at the peak.",
            site.label(),
            bytes(site.bytes)
        ),
        (_, None) => "The code has to change; a trace with call stacks would show where.".into(),
    };
    format!("no allocator helps: none of those tried saves over 10% and over 3 MiB. {advice}")
}
