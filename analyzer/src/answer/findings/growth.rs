//! Findings on memory that keeps rising, and on a peak caused by copying a growing buffer.

use foldhash::HashMap;

use super::evidence::ORDINARY_BYTES;
use super::{Evidence, Finding, Kind, Measured};
use crate::heap_state::Totals;
use crate::measures::account::Charge;
use crate::measures::state::site_of_block;
use crate::measures::trend::{self, Rise};
use crate::words::{bytes, counted, duration};

const MAX_RISING_SITES: usize = 3;

/// Where to look for growth: in malloc's heap and the mappings, or in one of the program's pools.
struct Subject<'a> {
    trend: &'a trend::Tracker,
    then: &'a Totals,
    by_stack: &'a HashMap<u32, Charge>,
    pool: Option<&'a str>,
}

pub(super) fn rising(evidence: &Evidence, measured: &Measured) -> Vec<Finding> {
    let Measured { account, then, trend, .. } = *measured;
    let in_ram = account.memory.anonymous_bytes.saturating_add(account.memory.parts.shared);
    let least = (ORDINARY_BYTES / 2).max(in_ram / 50).min(4 * ORDINARY_BYTES);
    let pools = account.pools.iter().map(|pool| Subject {
        trend: &pool.trend,
        then: &pool.totals,
        by_stack: &pool.by_stack,
        pool: Some(&pool.memory.name),
    });
    let subjects = pools.chain([Subject { trend, then, by_stack: &account.by_stack, pool: None }]);
    let mut findings: Vec<_> = subjects.flat_map(|it| rising_in(evidence, &it, least)).collect();
    findings.sort_by(|one, other| (other.bytes, &other.text).cmp(&(one.bytes, &one.text)));
    findings.truncate(MAX_RISING_SITES);
    findings
}

fn rising_in(evidence: &Evidence, subject: &Subject, least: u64) -> Vec<Finding> {
    let Subject { trend, then, .. } = *subject;
    let site_of = |stack| evidence.symbols.site(stack).id;
    let mut rises = trend.rises(then.position, least, site_of);
    // A program that has been quiet for most of its run has stopped growing.
    rises.retain(|rise| rise.until_ns >= then.time / 2);
    let findings = rises.iter().filter_map(|rise| describe(evidence, subject, rise));
    findings.filter(|finding| finding.bytes >= least).collect()
}

fn describe(evidence: &Evidence, subject: &Subject, rise: &Rise) -> Option<Finding> {
    let charges = subject.by_stack.iter();
    let charges: Vec<_> =
        charges.filter(|it| evidence.symbols.site(*it.0).id == rise.site).collect();
    let (mut requested, mut in_ram, mut in_blocks, mut shared, mut count) =
        (0u64, 0u64, 0, 0u64, 0);
    for (_, charge) in &charges {
        requested = requested.saturating_add(charge.requested);
        in_ram = in_ram.saturating_add(charge.in_use());
        shared = shared.saturating_add(charge.shared);
        (in_blocks, count) = (in_blocks + charge.live, count + charge.count);
    }
    // What is reserved and never touched takes no RAM, however it grows.
    let touched = in_ram as f64 / requested.max(1) as f64;
    let gained = (requested.saturating_sub(rise.from_bytes) as f64 * touched) as u64;
    let site = evidence.charged_among(charges.into_iter(), Charge::in_use).pop();
    let (noun, verb) = match () {
        () if in_blocks >= in_ram / 2 => ("block", "frees"),
        () if shared >= in_ram / 2 => ("shared mapping", "unmaps"),
        () => ("mapping", "unmaps"),
    };
    let text = format!(
        "{} keeps growing, by about {}. It now holds {} in {}{}. No allocator cures that: unless it is meant to keep them all, look for the code that never {verb} them, or for a cache without a limit.",
        site.as_ref().map_or("The memory in use".into(), |site| site.label()),
        rate(rise.bytes_per_second * touched),
        bytes(in_ram),
        counted(count, noun),
        subject.pool.map(|name| format!(" of the pool {name}")).unwrap_or_default()
    );
    (gained > 0).then(|| Finding::new(Kind::Growing, gained, site, text).in_pool(subject.pool))
}

/// Gives the rate per second, minute, hour or day: the shortest in which it reaches 1 MiB.
fn rate(per_second: f64) -> String {
    let periods = [(1.0, "a second"), (60.0, "a minute"), (3600.0, "an hour")];
    let period = periods.iter().find(|period| per_second * period.0 >= f64::from(1 << 20));
    let (seconds, name) = period.unwrap_or(&(86400.0, "a day"));
    format!("{} {name}", bytes((per_second * seconds) as u64))
}

pub(super) fn doubling(evidence: &Evidence, measured: &Measured) -> Option<Finding> {
    let (doubling, peak_rss) = (measured.doubling?, evidence.totals.peak_rss?);
    let made_the_peak = doubling.live_bytes >= evidence.summary.peak_live_bytes / 20 * 19;
    let excess = peak_rss.saturating_sub(measured.account.memory.rss_bytes).min(doubling.old_bytes);
    if !made_the_peak || excess < ORDINARY_BYTES.max(peak_rss / 6) {
        return None;
    }
    let site =
        evidence.meta.has.stacks.then(|| site_of_block(evidence.symbols, doubling.stack, excess));
    let text = format!(
        "{} of the {} peak is a second copy. At {}, a buffer of {}{} was copied into one of {}. Try reserving its final size, or a container that grows in pieces.",
        bytes(excess),
        bytes(peak_rss),
        duration(doubling.time),
        bytes(doubling.old_bytes),
        site.as_ref().map(|site| format!(" from {}", site.label())).unwrap_or_default(),
        bytes(doubling.new_bytes)
    );
    Some(Finding::new(Kind::Doubling, excess, site, text))
}
