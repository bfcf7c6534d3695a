//! Chooses what to replay: first each remedy that fits the findings, then pairs if one is not
//! enough.
//!
//! The lists depend only on the trace and on which allocators are installed.

use std::path::PathBuf;

use super::apart::Apart;
use super::plan::{Plan, Tried};
use super::rank::Scale;
use crate::allocators::{self, Remedy, Settings, Situation, Trouble};
use crate::answer::findings::Finding;
use crate::answer::frag::Judged;
use crate::measures::sites::Site;

/// A part of the heap is worth treating if it is over 1/20 of the anonymous RSS.
const WORTH_TREATING: u64 = 20;

pub(super) struct Search<'a> {
    pub recorded: Option<&'a Plan>,
    pub troubles: Vec<Trouble>,
    pub threads: u64,
    pub has_time: bool,
    pub libraries: &'a [PathBuf],
}

/// The troubles to find remedies for: those in the findings, and if there is any, the heap's other
/// large parts too. Without a census the parts are unknown, so pinned and releasable are assumed.
pub(super) fn troubles(judged: Option<&Judged>) -> Vec<Trouble> {
    let findings = judged.iter().flat_map(|judged| &judged.findings);
    let mut troubles: Vec<_> = findings.filter_map(Finding::trouble).collect();
    let Some(memory) = judged.and_then(|judged| judged.memory.as_ref()) else {
        return [troubles, vec![Trouble::Pinned, Trouble::Releasable]].concat();
    };
    if !troubles.is_empty() {
        let parts = [
            (Trouble::Pinned, memory.parts.pinned),
            (Trouble::Releasable, memory.parts.releasable),
            (Trouble::Cached, memory.parts.cached),
            (Trouble::Rounding, memory.parts.rounding),
        ];
        let large = parts.into_iter().filter(|it| it.1 > memory.anonymous_bytes / WORTH_TREATING);
        troubles.extend(large.map(|it| it.0));
    }
    troubles
}

/// The site whose blocks pin free memory in malloc's heap, if a finding names one.
pub(super) fn pinning_site(judged: &Judged) -> Option<&Site> {
    let pinned = judged.findings.iter().filter(|it| it.trouble() == Some(Trouble::Pinned));
    pinned.filter_map(|finding| finding.site.as_ref()).next()
}

impl Search<'_> {
    /// Every allocator with its default settings, and with each remedy that fits. The recorded
    /// allocator comes first.
    pub fn singles(&self) -> Vec<Plan> {
        let own = self.recorded.and_then(|recorded| recorded.known);
        let mut all = allocators::ALL;
        all.sort_by_key(|&known| Some(known) != own);
        let mut plans = Vec::new();
        for known in all {
            let Ok(plain) = Plan::new(known, &Settings::default(), self.libraries) else {
                continue;
            };
            let tuned: Vec<Plan> = match self.recorded.filter(|_| Some(known) == own) {
                Some(recorded) => self.each_on(recorded, |remedy| self.fits(remedy)),
                // After a switch, the new allocator keeps free pages too, whatever the old one's
                // trouble was. So the remedies that release pages always fit.
                None if !self.troubles.is_empty() => self.each_on(&plain, |remedy| {
                    remedy.on_switching && (self.fits(remedy) || releases(remedy))
                }),
                None => Vec::new(),
            };
            plans.push(plain);
            plans.extend(tuned);
        }
        plans
    }

    /// Plans that give `apart` a pool of its own: one alone, and one with each remedy that releases
    /// the pages which this frees.
    pub fn apart(&self, apart: &Apart) -> Vec<Plan> {
        let glibc = || Plan::new(&allocators::GLIBC, &Settings::default(), self.libraries).ok();
        let Some(base) = self.recorded.cloned().or_else(glibc) else { return Vec::new() };
        let base = base.keeping(apart);
        let released = self.each_on(&base, |remedy| remedy.on_switching && releases(remedy));
        [base].into_iter().chain(released).collect()
    }

    /// Adds a second remedy to the best plan on the recorded allocator, and to the best plan
    /// overall.
    pub fn pairs(&self, tried: &[Tried], scale: &Scale) -> Vec<Plan> {
        let own = self.recorded.and_then(|recorded| recorded.known);
        let settings =
            || tried.iter().filter(|it| it.plan.apart.is_none() && it.plan.known.is_some());
        let best_own = scale.leader(settings().filter(|it| it.plan.known == own));
        let mut leaders: Vec<Plan> = [best_own, scale.leader(settings())]
            .into_iter()
            .flatten()
            .filter(|leader| scale.leaves_much(leader))
            .map(|leader| leader.plan.clone())
            .collect();
        // No single remedy helped. One may still empty pages without lowering RSS, so try each
        // together with a remedy that releases them.
        if let (None, Some(recorded)) = (best_own, self.recorded) {
            let releasing =
                self.each_on(recorded, |remedy| remedy.on_switching && releases(remedy));
            leaders.extend(releasing.into_iter().next_back());
        }
        let pairs = leaders.iter().flat_map(|leader| {
            let present = leader.remedies(self.recorded);
            self.each_on(leader, |remedy| {
                let is_new = !present.iter().any(|other| overlap(remedy, other));
                is_new && (self.fits(remedy) || (remedy.on_switching && releases(remedy)))
            })
        });
        pairs.filter(|_| !self.troubles.is_empty()).collect()
    }

    fn fits(&self, remedy: &Remedy) -> bool {
        remedy.treats.iter().any(|trouble| self.troubles.contains(trouble))
    }

    /// Adds each wanted remedy to `base` in turn, skipping those that cannot apply here.
    fn each_on(&self, base: &Plan, is_wanted: impl Fn(&Remedy) -> bool) -> Vec<Plan> {
        let library = base.allocator.system().and_then(|system| system.path());
        let installed = base.known.filter(|known| !known.is_library() || library.is_some());
        let situation = Situation { library, threads: self.threads, has_time: self.has_time };
        let remedies = installed.iter().flat_map(|known| known.remedies);
        let remedies = remedies.filter(|remedy| is_wanted(remedy) && (remedy.applies)(&situation));
        remedies.filter_map(|remedy| base.with(remedy, self.libraries)).collect()
    }
}

fn releases(remedy: &Remedy) -> bool {
    remedy.treats.first() == Some(&Trouble::Releasable)
}

/// Whether the two remedies have a setting's key in common.
fn overlap(one: &Remedy, other: &Remedy) -> bool {
    let other = Settings::parse(other.settings);
    Settings::parse(one.settings).0.iter().any(|setting| other.get(&setting.key).is_some())
}
