//! The measurements that findings are drawn from, and the thresholds for reporting one.

use std::cmp::Reverse;

use foldhash::HashMap;

use super::estimate::Problem;
use crate::allocators::{GLIBC, Settings};
use crate::heap_state::Totals;
use crate::input::{Metadata, Trace};
use crate::measures::account::{Account, Charge};
use crate::measures::doubling::Doubling;
use crate::measures::external::Summary;
use crate::measures::failures::Failure;
use crate::measures::freed::Owners;
use crate::measures::heap_growth::Growth;
use crate::measures::outside::Outside;
use crate::measures::sites::{Site, StackTotals, Usage};
use crate::measures::state::{Focus, Moments, State};
use crate::measures::{bursts, trend};
use crate::symbols::Symbols;

/// Less waste than this is never reported.
const LEAST_WASTE: u64 = 2 << 20;
/// The same threshold for an embedded heap.
const LEAST_EMBEDDED_WASTE: u64 = 64 << 10;
/// Stacks, libraries' data and an allocator's own tables take a few MiB in any program.
pub(super) const ORDINARY_BYTES: u64 = 8 << 20;
/// This much waste matters in a process of any size.
const LARGE_WASTE: u64 = 32 << 20;

pub(crate) struct Evidence<'a> {
    pub meta: &'a Metadata,
    pub symbols: &'a Symbols<'a>,
    /// The totals at the end of the trace.
    pub totals: &'a Totals,
    pub paused: bool,
    pub summary: &'a Summary,
    pub failures: &'a [Failure],
    pub growth: &'a Growth,
    pub trims: &'a Trims,
    pub outside: Option<&'a Outside>,
    /// `None` without addresses and a heap size.
    pub scene: Option<&'a Scene>,
    /// `None` without a census.
    pub measured: Option<Measured<'a>>,
}

/// The heap's state at its notable moments, and the details of the judged one.
pub(crate) struct Scene {
    pub moments: Moments,
    /// Whether the program freed its heap as it shut down.
    pub torn_down: bool,
    /// The heap at the judged moment.
    pub state: State,
    /// The problem that the heap's layout suggests. It is used only if there is no current census.
    pub problem: Option<Problem>,
    pub focus: Focus,
    pub by_stack: StackTotals,
}

/// The evidence that needs a census.
pub(crate) struct Measured<'a> {
    pub trace: &'a Trace,
    pub account: &'a Account,
    /// Whether the heap was the same at the census as at the judged moment.
    pub is_current: bool,
    /// The totals at the judged moment.
    pub then: &'a Totals,
    pub trend: &'a trend::Tracker,
    pub bursts: &'a bursts::Tracker,
    pub doubling: Option<Doubling>,
    pub owners: Option<&'a Owners>,
}

/// The program's own calls of `malloc_trim`.
#[derive(Default)]
pub(crate) struct Trims {
    /// For each of the latest trims: its position in the trace, and the heap's free bytes then.
    latest: Vec<(u64, u64)>,
}

impl Trims {
    pub fn note(&mut self, totals: &Totals) {
        const KEPT: usize = 4096;
        if self.latest.len() == KEPT {
            self.latest.drain(..KEPT / 2);
        }
        self.latest.push((totals.position, totals.heap() - totals.live_allocated));
    }

    /// The heap's free bytes at the last trim up to `position`.
    pub(super) fn free_at_last(&self, position: u64) -> Option<u64> {
        self.latest.iter().rfind(|trim| trim.0 <= position).map(|trim| trim.1)
    }
}

impl Evidence<'_> {
    /// The account, if it shows the heap as it was at the judged moment.
    pub(crate) fn current(&self) -> Option<&Measured<'_>> {
        self.measured.as_ref().filter(|measured| measured.is_current)
    }

    /// Whether `waste` bytes are worth reporting, in a heap that also has `in_use` bytes.
    pub(crate) fn matters(&self, waste: u64, in_use: u64) -> bool {
        matters(waste, in_use, self.meta)
    }

    /// The settings of glibc's malloc that the program ran with.
    pub(super) fn glibc_settings(&self) -> Settings {
        GLIBC.settings_in(&self.meta.process.environment)
    }

    /// Sums the bytes in `by_stack` by site, largest first. `own` gives the number and the
    /// requested bytes of a stack's live blocks.
    pub(super) fn sites(
        &self,
        by_stack: impl IntoIterator<Item = (u32, u64)>,
        own: impl Fn(u32) -> (u64, u64),
    ) -> Vec<Site> {
        let mut sites: HashMap<u32, Site> = HashMap::default();
        let is_known = |&(stack, _): &(u32, u64)| self.meta.stacks.split(stack).is_some();
        for (stack, bytes) in by_stack.into_iter().filter(is_known) {
            let (frame, (count, live_bytes)) = (self.symbols.site(stack), own(stack));
            let site = sites.entry(frame.id).or_insert_with(|| Site::at(&frame));
            site.bytes = site.bytes.saturating_add(bytes);
            site.count += count;
            let (pinned_bytes, rounding_bytes) = (bytes, bytes);
            site.stacks.push((
                stack,
                Usage { live_bytes: bytes, pinned_bytes, rounding_bytes, ..Usage::default() },
            ));
            site.live_bytes = site.live_bytes.saturating_add(live_bytes);
        }
        let mut sites = Vec::from_iter(sites.into_values().filter(|site| site.bytes > 0));
        sites
            .iter_mut()
            .for_each(|it| it.stacks.sort_by_key(|(id, usage)| (Reverse(usage.live_bytes), *id)));
        sites.sort_by_cached_key(|site| (Reverse(site.bytes), site.label()));
        sites
    }

    /// The sites by one figure of the account, largest first, without the program's own pools.
    pub(crate) fn charged(&self, account: &Account, part: impl Fn(&Charge) -> u64) -> Vec<Site> {
        self.charged_among(account.by_stack.iter(), part)
    }

    /// Like [`Evidence::charged`], but with the program's own pools.
    pub(crate) fn charged_in_all(&self, account: &Account, part: fn(&Charge) -> u64) -> Vec<Site> {
        self.charged_among(account.all_charges(), part)
    }

    pub(super) fn charged_among<'c>(
        &self,
        charges: impl Iterator<Item = (&'c u32, &'c Charge)>,
        part: impl Fn(&Charge) -> u64,
    ) -> Vec<Site> {
        let charges: HashMap<u32, &Charge> = charges.map(|(&stack, it)| (stack, it)).collect();
        let by_stack = charges.iter().map(|(&stack, charge)| (stack, part(charge)));
        self.sites(by_stack, |stack| (charges[&stack].count, charges[&stack].requested))
    }
}

/// Waste matters if it is a third of the bytes in use and above the minimum, or an eighth of them
/// and at least 8 MiB, or at least 32 MiB.
pub(super) fn matters(waste: u64, in_use: u64, meta: &Metadata) -> bool {
    let least = match &meta.process {
        process if process.allocator == "embedded" => LEAST_EMBEDDED_WASTE,
        process if process.heap_sampled => ORDINARY_BYTES,
        _ => LEAST_WASTE,
    };
    waste >= least.max(in_use / 3)
        || waste >= ORDINARY_BYTES.max(in_use / 8)
        || waste >= LARGE_WASTE
}

/// ", from f (a.c:1)" if the site has nearly all of `total`, and else ", 5 MiB of it from f
/// (a.c:1)".
pub(super) fn from_whom(site: Option<&Site>, total: u64) -> String {
    site.map_or_else(String::new, |site| match site.bytes >= total / 20 * 19 {
        true => format!(", from {}", site.label()),
        false => format!(", {} of it from {}", crate::words::bytes(site.bytes), site.label()),
    })
}
