//! Memory that the program has freed and the allocator keeps: pinned, cached or releasable.

use anyhow::Result;
use foldhash::HashMap;

use super::estimate::Problem;
use super::{Cause, Evidence, Finding, Kind, Measured, Scene, releasing};
use crate::allocators::Settings;
use crate::input::Ranges;
use crate::measures::freed;
use crate::measures::sites::Site;
use crate::words::{bytes, counted, percent};

/// By default, glibc's cache for one thread holds 7 blocks of each of 64 sizes, up to 1032 bytes.
const THREAD_CACHE_BYTES: u64 = 240 << 10;
const THREAD_CACHE_COUNT: u64 = 7;
const THREAD_CACHE_MAX: u64 = 1032;

/// The free bytes at the judged moment, by the reason why they are still in RAM.
pub(super) struct Case<'a> {
    pub evidence: &'a Evidence<'a>,
    pub scene: &'a Scene,
    pub pinned: u64,
    pub releasable: u64,
    pub cached: u64,
}

pub(super) fn find(evidence: &Evidence) -> Result<Vec<Finding>> {
    let Some(case) = Case::of(evidence).filter(|case| !evidence.paused && !case.is_reused()) else {
        return Ok(Vec::new());
    };
    let Case { pinned, releasable, cached, .. } = case;
    let waste = &case.scene.state.waste;
    let in_use = match evidence.current() {
        Some(measured) => measured.account.memory.parts.live,
        None => waste.live_bytes.saturating_add(waste.rounding_bytes),
    };
    // The parts may be too small alone but matter together. The largest is then reported.
    let (free, largest) = (pinned + releasable + cached, pinned.max(releasable).max(cached));
    let matters = |part| match part == largest {
        true => evidence.matters(free, in_use),
        false => evidence.matters(part, in_use.saturating_add(largest)),
    };
    let mut findings = Vec::from_iter(matters(pinned).then(|| case.pinned()));
    findings.extend(matters(releasable).then(|| case.releasable()).transpose()?);
    if let Some(measured) = evidence.current().filter(|_| matters(cached)) {
        findings.push(case.cached(measured)?);
    }
    Ok(findings)
}

/// The sentence that says how much of `total` the site pins.
pub(super) fn pinner(site: Option<&Site>, total: u64) -> String {
    let Some(site) = site else { return "Record with call stacks to see whose they are.".into() };
    format!(
        "{} pins {} of it with {} in {}.",
        site.label(),
        percent((site.bytes as f64 / total.max(1) as f64).min(1.0)),
        bytes(site.live_bytes),
        counted(site.count, "block")
    )
}

impl<'a> Case<'a> {
    pub fn of(evidence: &'a Evidence) -> Option<Case<'a>> {
        let scene = evidence.scene?;
        let (pinned, releasable, cached) = match (evidence.current(), scene.problem) {
            (Some(Measured { account, .. }), _) => {
                // Free pages that are in RAM only because of huge pages have their own finding.
                let blank = account.releasable.intersection(&account.census.blank).bytes();
                let parts = account.memory.parts_without_pools();
                (parts.pinned, parts.releasable.saturating_sub(account.scaled(blank)), parts.cached)
            }
            (None, Some(Problem::FreeMemory { pinned, releasable })) => (pinned, releasable, 0),
            (None, _) => return None,
        };
        Some(Case { evidence, scene, pinned, releasable, cached })
    }

    /// Whether the free memory is only the trough between two bursts.
    pub fn is_reused(&self) -> bool {
        self.evidence.current().is_some_and(|Measured { bursts, then, .. }| {
            let free = self.pinned + self.releasable + self.cached;
            bursts.reuses(then.time, then.live_requested, free)
        })
    }

    /// The start of a finding's text: "90.0 MiB", or without a census "At the end, about 90.0 MiB".
    pub fn opening(&self, part: u64) -> String {
        match self.evidence.current() {
            Some(_) => bytes(part),
            None => format!("At {}, about {}", self.scene.state.moment.in_words(), bytes(part)),
        }
    }

    pub fn largest_site(&self, by_stack: &HashMap<u32, u64>) -> Option<Site> {
        let own: HashMap<_, _> = self.scene.by_stack.stacks().into_iter().collect();
        let sampled = self.evidence.current().filter(|it| it.account.estimator.is_some());
        let own = |stack| match sampled {
            Some(it) => {
                it.account.by_stack.get(&stack).map_or((0, 0), |it| (it.count, it.requested))
            }
            None => own.get(&stack).map_or((0, 0), |it| (it.live_blocks, it.live_bytes)),
        };
        let by_stack = by_stack.iter().map(|(&stack, &bytes)| (stack, bytes));
        self.evidence.sites(by_stack, own).into_iter().next()
    }

    /// The site whose freed blocks lay on the most of `pages`.
    fn left_by(&self, measured: &Measured, pages: &Ranges) -> Result<Option<Site>> {
        if !self.evidence.meta.has.stacks {
            return Ok(None);
        }
        let mut by_stack =
            freed::by_last_stack(measured.trace, measured.owners, measured.then.position, pages)?;
        by_stack.values_mut().for_each(|bytes| *bytes = measured.account.scaled(*bytes));
        Ok(self.largest_site(&by_stack))
    }

    fn pinned(&self) -> Finding {
        let (site, total) = match self.evidence.current() {
            Some(measured) => {
                let sites = self.evidence.charged(measured.account, |charge| charge.pinned);
                (sites.into_iter().next(), self.pinned)
            }
            None => {
                let mut sites = self.scene.focus.pinning_sites.iter().flatten();
                (sites.next().cloned(), self.scene.state.waste.pinned_bytes)
            }
        };
        let culprit = pinner(site.as_ref(), total);
        let text = format!(
            "{} is free but pinned: it shares its pages with live blocks, so the allocator cannot give them back. {culprit} Try a pool of their own for those blocks, or another allocator.",
            self.opening(self.pinned)
        );
        Finding::new(Kind::Pinned, self.pinned, site, text)
    }

    fn releasable(&self) -> Result<Finding> {
        if let Some((site, text)) = releasing::aligned(self) {
            let finding = Finding::new(Kind::Releasable, self.releasable, site, text);
            return Ok(Finding { cause: Some(Cause::Aligned), ..finding });
        }
        let holder = self.largest_site(&self.scene.state.bytes_below);
        let holder = holder.filter(|site| site.bytes >= self.releasable / 3);
        let measured = self.evidence.current();
        let leaver =
            measured.map(|it| self.left_by(it, &it.account.releasable)).transpose()?.flatten();
        let whose = |site: &Site| match site.bytes >= self.releasable / 10 * 9 {
            true => format!(" It was last used by blocks from {}.", site.label()),
            false => {
                format!(
                    " Of that, {} was last used by blocks from {}.",
                    bytes(site.bytes),
                    site.label()
                )
            }
        };
        let holder =
            holder.filter(|it| leaver.as_ref().is_none_or(|leaver| leaver.label() != it.label()));
        // A snapshot's sites are themselves groups of blocks.
        let from =
            if self.evidence.meta.process.format == "snapshot" { "" } else { "live blocks from " };
        let (cause, advice) = releasing::advice(self);
        let text = format!(
            "{} is releasable: whole free pages that the allocator keeps in RAM{}.{} {advice}",
            self.opening(self.releasable),
            holder.as_ref().map(|it| format!(", below {from}{}", it.label())).unwrap_or_default(),
            leaver.as_ref().map(whose).unwrap_or_default()
        );
        Ok(Finding {
            cause,
            ..Finding::new(Kind::Releasable, self.releasable, leaver.or(holder), text)
        })
    }

    fn cached(&self, measured: &Measured) -> Result<Finding> {
        let census = &measured.account.census;
        let chunks = census.cached.as_ref().map_or(0, Ranges::bytes);
        let settings = self.evidence.glibc_settings();
        let (place, advice) = match is_in_fastbins(chunks, census.threads, &settings) {
            true => (
                "glibc's fastbins".into(),
                "Try GLIBC_TUNABLES=glibc.malloc.mxfast=0, which turns them off",
            ),
            false => (
                format!("the caches of {}", counted(census.threads, "thread")),
                "Try fewer threads, or GLIBC_TUNABLES=glibc.malloc.tcache_count=0, which turns the caches off",
            ),
        };
        let site = self.left_by(measured, &measured.account.cached)?;
        let from =
            site.as_ref().map(|site| format!(" The largest share is from {}.", site.label()));
        let text = format!(
            "{} is cached: freed blocks keep it in RAM while they wait in {place}.{} {advice}.",
            bytes(self.cached),
            from.unwrap_or_default()
        );
        Ok(Finding::new(Kind::Cached, self.cached, site, text))
    }
}

/// Whether most of the `cached` bytes must be in fastbins, as the threads' caches cannot hold them.
fn is_in_fastbins(cached: u64, threads: u64, settings: &Settings) -> bool {
    let number = |key| settings.get(key).and_then(|value| value.parse::<u64>().ok());
    let count = number("tcache_count").unwrap_or(THREAD_CACHE_COUNT);
    let each = (THREAD_CACHE_BYTES / THREAD_CACHE_COUNT).saturating_mul(count);
    let is_bounded = count == 0 || number("tcache_max").is_none_or(|max| max <= THREAD_CACHE_MAX);
    number("mxfast") != Some(0) && is_bounded && cached / 2 > threads.saturating_mul(each)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cache_that_is_turned_off_is_not_blamed() {
        let in_fastbins = |threads, text| is_in_fastbins(50 << 20, threads, &Settings::parse(text));
        assert!(in_fastbins(1, "") && !in_fastbins(400, ""));
        assert!(in_fastbins(400, "tcache_count=0") && !in_fastbins(1, "mxfast=0"));
        assert!(!in_fastbins(1, "tcache_count=5000") && !in_fastbins(1, "tcache_max=4000000"));
    }
}
