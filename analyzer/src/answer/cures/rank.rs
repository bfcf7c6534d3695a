//! Puts cures in order. Measured times play no part, as they differ from one replay to the next.

use super::plan::{Plan, Tried};
use crate::allocators::TRIM_OPTION;
use crate::replay::is_significant;

const MAX_CURES: usize = 3;
/// A smaller difference is within the error of a replay.
const NOISE: u64 = 3 << 20;
/// An easier cure comes first if it saves at most this many percent less than the best cure.
const EASE_IS_WORTH: u64 = 15;
/// The easier cure must also leave no more than 1.5 times the best cure's RSS, or this many bytes
/// more than it.
const SMALL: u64 = 20 << 20;

/// What cures are measured against.
pub(super) struct Scale<'a> {
    pub recorded: Option<&'a Plan>,
    /// RSS without a cure: from the replay on the recorded allocator, or else from the recording.
    pub rss_bytes: u64,
    pub peak_rss_bytes: Option<u64>,
    /// The RSS in the recording. A cure has to improve on that too.
    pub real_rss_bytes: Option<u64>,
    /// What an allocator without any waste would leave.
    pub floor_bytes: u64,
}

impl Scale<'_> {
    /// The RSS that a plan saves at the judged moment, less what it adds to the peak. `None` if the
    /// saving is not significant.
    fn saving(&self, tried: &Tried) -> Option<u64> {
        let rss = tried.rss_bytes()?;
        let rise = self
            .peak_rss_bytes
            .zip(tried.trial.row.peak_rss_bytes)
            .and_then(|(old, new)| new.checked_sub(old).filter(|&rise| is_significant(rise, old)));
        let saving = self.rss_bytes.saturating_sub(rss).saturating_sub(rise.unwrap_or(0));
        let is_real =
            self.real_rss_bytes.is_none_or(|real| is_significant(real.saturating_sub(rss), real));
        (is_significant(saving, self.rss_bytes) && is_real).then_some(saving)
    }

    /// Whether the replay on the recorded allocator has less than half of the recorded waste. No
    /// cure can then show what it is worth.
    pub fn lacks_the_waste(&self) -> bool {
        self.real_rss_bytes.is_some_and(|real| {
            let lacking = real.saturating_sub(self.rss_bytes);
            is_significant(lacking, real)
                && lacking > self.rss_bytes.saturating_sub(self.floor_bytes)
        })
    }

    /// The smallest saving that still counts as being as good as the saving `best`.
    fn as_good_as(&self, best: u64) -> u64 {
        let left = self.rss_bytes.saturating_sub(best);
        best.saturating_sub((best / 100 * EASE_IS_WORTH).min((left / 2).max(SMALL)).max(NOISE))
    }

    /// Whether the plan leaves so much waste that a clearly better cure may exist.
    pub fn leaves_much(&self, tried: &Tried) -> bool {
        self.saving(tried) < Some(self.as_good_as(self.rss_bytes.saturating_sub(self.floor_bytes)))
    }

    /// The easiest plan among those that are about as good as the best.
    fn best<'t>(&self, tried: impl Iterator<Item = &'t Tried> + Clone) -> Option<&'t Tried> {
        self.easiest(tried, |best| self.as_good_as(best))
    }

    /// The plan that saves the most. Among plans within a replay's error of that, the easiest.
    pub fn leader<'t>(&self, tried: impl Iterator<Item = &'t Tried> + Clone) -> Option<&'t Tried> {
        self.easiest(tried, |best| best.saturating_sub(NOISE))
    }

    /// The easiest plan that saves at least `enough(best saving)`. The earliest wins a tie.
    fn easiest<'t>(
        &self,
        tried: impl Iterator<Item = &'t Tried> + Clone,
        enough: impl Fn(u64) -> u64,
    ) -> Option<&'t Tried> {
        let enough = enough(tried.clone().filter_map(|it| self.saving(it)).max()?);
        tried.filter(|it| self.saving(it) >= Some(enough)).min_by_key(|it| self.effort(&it.plan))
    }

    /// A sort key. Setting a variable is easiest, then preloading the trim library, then switching
    /// allocators. Fewer remedies are easier than more.
    fn effort(&self, plan: &Plan) -> (bool, bool, usize) {
        let switches = plan.known.is_none() || plan.known != self.recorded.and_then(|it| it.known);
        let trims = !switches && plan.settings.get(TRIM_OPTION).is_some();
        (switches, trims, plan.remedies(self.recorded).len())
    }

    /// The cures to show: the best first, and then others that are not variants of it.
    pub fn cures<'t>(&self, tried: &'t [Tried]) -> Vec<&'t Tried> {
        let code = self.best(tried.iter().filter(|it| it.plan.apart.is_some()));
        let mut left: Vec<&Tried> = tried.iter().filter(|it| it.plan.apart.is_none()).collect();
        let mut cures: Vec<&Tried> = Vec::new();
        while cures.len() + usize::from(code.is_some()) < MAX_CURES
            && let Some(next) = self.best(left.iter().copied())
        {
            left.retain(|other| {
                !std::ptr::eq(*other, next) && !self.is_variant(&other.plan, &next.plan)
            });
            cures.push(next);
        }
        if let Some(code) = code {
            // Code is much harder to change than a variable. So the change of code comes first only
            // if it saves 1.5 times as much as the best setting.
            let saving = self.saving(code).unwrap_or(0);
            let bars = [saving / 3 * 2, saving.saturating_sub(NOISE)];
            let place = cures
                .iter()
                .zip(bars)
                .take_while(|(it, bar)| self.saving(it) >= Some(*bar))
                .count();
            cures.insert(place, code);
        }
        let worth_telling = cures.first().and_then(|best| self.saving(best)).map(|best| best / 4);
        cures.retain(|cure| self.saving(cure) >= worth_telling);
        cures
    }

    /// Whether `plan` switches to the same allocator as `chosen`, or changes one of the same
    /// settings.
    fn is_variant(&self, plan: &Plan, chosen: &Plan) -> bool {
        if plan.known.is_none() || plan.known != chosen.known {
            return false;
        }
        let Some(recorded) = self.recorded.filter(|it| it.known == plan.known) else { return true };
        let mut new = plan.settings.0.iter().filter(|it| !recorded.settings.0.contains(it));
        new.any(|setting| chosen.settings.get(&setting.key).is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replay::{Allocator, Row, Trial};

    fn plan(name: &str) -> Plan {
        Plan::of(Allocator::parse(name, &[]).unwrap())
    }

    /// The names of the cures for a program that had `before` MiB on glibc.
    fn cures(before: u64, results: &[(&str, f64)]) -> Vec<String> {
        let tried = results.iter().map(|&(name, mib)| {
            let judged_rss_bytes = Some((mib * 1048576.0) as u64);
            let trial = Trial { judged_rss_bytes, ..Row::default().into() };
            Tried { plan: plan(name), trial, is_result: true }
        });
        let (tried, recorded): (Vec<Tried>, _) = (tried.collect(), plan("glibc"));
        let scale = Scale {
            recorded: Some(&recorded),
            rss_bytes: before << 20,
            peak_rss_bytes: None,
            real_rss_bytes: None,
            floor_bytes: 0,
        };
        scale.cures(&tried).iter().map(|cure| cure.plan.name()).collect()
    }

    #[test]
    fn an_easy_cure_wins_only_if_it_is_nearly_as_good() {
        let (arenas, trim) = ("glibc:arena_max=1", "glibc:trim=1s");
        let ruby = [(arenas, 455.0), (trim, 153.0), ("jemalloc", 125.0), ("tcmalloc", 600.0)];
        assert_eq!(cures(603, &ruby), [trim, "jemalloc", arenas]);
        assert_eq!(cures(900, &[(arenas, 120.0), (trim, 5.0)]), [trim, arenas]);
        assert_eq!(cures(20, &[(arenas, 17.5)]), [""; 0]);
    }

    #[test]
    fn noise_does_not_reorder_equal_cures_and_variants_are_told_once() {
        let mut rng = fastrand::Rng::with_seed(1);
        let names =
            ["glibc:mxfast=0", "glibc:mxfast=0,arena_max=1", "jemalloc", "jemalloc:narenas=1"];
        for _ in 0..100 {
            let results = names.map(|name| (name, 4.0 + 2.0 * rng.f64()));
            assert_eq!(cures(100, &results), ["glibc:mxfast=0", "jemalloc"]);
        }
    }
}
