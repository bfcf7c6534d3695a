//! How far the estimates from a sample may be off.
//!
//! A sample cuts the address space into *runs* of N pages and picks one page from each. One page
//! per run shows no variance within the run, so the variance is taken from the differences between
//! neighbouring runs, which overestimates it. Resident bytes are ratio estimates, whose variance is
//! that of the residuals.

use std::collections::BTreeMap;

use crate::heap_state::PAGE;

/// An error spans this many standard deviations, to hold the truth 19 times in 20 or more.
const DEVIATIONS: f64 = 2.2;
/// Errors allow for this many picked pages more than were seen, because a sample can miss rare
/// blocks altogether.
const MISSED_PAGES: f64 = 3.0;

/// The figures of a [`super::Charge`] that a sample estimates.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Figure {
    Count,
    Requested,
    Live,
    Rounding,
    Pinned,
    Blank,
    Copied,
}

impl Figure {
    /// Whether the figure is a share of the resident heap, whose total size is known.
    fn is_share(self) -> bool {
        matches!(self, Figure::Live | Figure::Rounding | Figure::Pinned)
    }
}

/// What one stack has on picked pages, by [`Figure`] and then by run.
pub(super) type Seen = [BTreeMap<u64, f64>; 7];

#[derive(Default)]
pub(crate) struct Estimator {
    pub(super) one_in: u64,
    /// The resident bytes that are divided among the parts by estimate.
    pub(super) total: u64,
    /// By run: how many of those bytes lie on its picked page.
    pub(super) by_run: BTreeMap<u64, f64>,
    /// `total` over the sum of `by_run`, which is close to N.
    pub(super) scale: f64,
    pub(super) by_stack: BTreeMap<u32, Seen>,
}

impl Estimator {
    /// Scales a sum over the picked pages up to the whole heap.
    pub(super) fn factor(&self, figure: Figure) -> f64 {
        if figure.is_share() { self.scale } else { self.one_in as f64 }
    }

    /// The error of `figure`, summed over `stacks`. It is 0 if they have only large or mapped
    /// blocks.
    pub fn error_of_stacks(&self, stacks: &[u32], figure: Figure) -> u64 {
        let mut sums = BTreeMap::<u64, f64>::new();
        for seen in stacks.iter().filter_map(|stack| self.by_stack.get(stack)) {
            seen[figure as usize].iter().for_each(|(&run, it)| *sums.entry(run).or_default() += it);
        }
        let most_on_a_page = sums.values().copied().fold(0.0, f64::max);
        match figure.is_share() {
            true => self.error_of_share(sums, most_on_a_page),
            false => self.error(&sums, self.one_in as f64, most_on_a_page),
        }
    }

    /// The error from attributing `part` of `whole` bytes to one site, page by page.
    pub fn error_of_pages(&self, part: u64, whole: u64) -> u64 {
        let (unit, share) = (self.scale * PAGE as f64, part as f64 / whole.max(part).max(1) as f64);
        (DEVIATIONS * (part as f64 * unit * (1.0 - share)).sqrt()) as u64
    }

    /// The error of a share of `total`, given its bytes on each run's picked page.
    pub(super) fn error_of_share(&self, mut sums: BTreeMap<u64, f64>, most_on_a_page: f64) -> u64 {
        let share = sums.values().sum::<f64>() * self.scale / self.total.max(1) as f64;
        for (&run, bytes) in &self.by_run {
            *sums.entry(run).or_default() -= share * bytes;
        }
        self.error(&sums, self.scale.max(self.one_in as f64), most_on_a_page).min(self.total)
    }

    fn error(&self, by_run: &BTreeMap<u64, f64>, factor: f64, most_on_a_page: f64) -> u64 {
        // Half the sum of the squared differences, where a run that is not listed has 0.
        let next = |run: u64| by_run.get(&(run + 1)).copied().unwrap_or(0.0);
        let variance: f64 = by_run.iter().map(|(&run, value)| value * (value - next(run))).sum();
        let spread = DEVIATIONS * (variance.max(0.0) * (1.0 - 1.0 / self.one_in as f64)).sqrt();
        (factor * spread.hypot(MISSED_PAGES * most_on_a_page)).ceil() as u64
    }
}
