//! Marks the findings that a sample can only estimate, and gives them their errors.

use foldhash::HashMap;
use serde::Serialize;

use super::{Evidence, Finding, Kind, Scene};
use crate::measures::account::{Account, Charge, Estimator, Figure};
use crate::measures::sites::Site;
use crate::words::{bytes, count, within};

/// The half-width of the 95% confidence interval of each figure in a finding.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub(crate) struct Errors {
    pub bytes: u64,
    pub site: Option<SiteErrors>,
}

/// The half-width of the 95% confidence interval of each figure in a [`Site`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub(crate) struct SiteErrors {
    pub bytes: u64,
    pub count: u64,
    pub live_bytes: u64,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct EstimatedSite {
    #[serde(flatten)]
    pub site: Site,
    pub errors: SiteErrors,
}

impl EstimatedSite {
    /// A site from a whole trace, whose errors are 0.
    pub fn exact(site: Site) -> EstimatedSite {
        EstimatedSite { site, errors: SiteErrors::default() }
    }
}

/// Finds the errors of the sites in a sample's account.
pub(crate) struct Gauge<'a> {
    evidence: &'a Evidence<'a>,
    account: &'a Account,
    estimator: &'a Estimator,
    /// The stacks that belong to each site.
    stacks: HashMap<SiteKey, Vec<u32>>,
}

type SiteKey = (String, Option<String>, Option<u32>, Option<String>);

fn key(Site { function, file, line, module, .. }: Site) -> SiteKey {
    (function, file, line, module)
}

impl<'a> Gauge<'a> {
    /// `None` unless the trace is a sample.
    pub fn new(evidence: &'a Evidence<'a>) -> Option<Gauge<'a>> {
        let account = evidence.measured.as_ref()?.account;
        let (estimator, mut stacks) = (account.estimator.as_ref()?, HashMap::default());
        for &stack in account.by_stack.keys() {
            let site = key(Site::at(&evidence.symbols.site(stack)));
            Vec::push(stacks.entry(site).or_default(), stack);
        }
        Some(Gauge { evidence, account, estimator, stacks })
    }

    /// The `most` largest sites by `part`, with their errors. `figure` names `part` for the
    /// estimator.
    pub fn sites(
        &self,
        part: fn(&Charge) -> u64,
        figure: Figure,
        most: usize,
    ) -> Vec<EstimatedSite> {
        let sites = self.evidence.charged(self.account, part).into_iter().take(most);
        sites.map(|site| EstimatedSite { errors: self.of_site(&site, figure), site }).collect()
    }

    fn of_site(&self, site: &Site, figure: Figure) -> SiteErrors {
        let stacks = self.stacks.get(&key(site.clone())).map_or(&[][..], Vec::as_slice);
        let [bytes, count, live_bytes] = [figure, Figure::Count, Figure::Requested]
            .map(|figure| self.estimator.error_of_stacks(stacks, figure));
        SiteErrors { bytes, count, live_bytes }
    }

    fn of_finding(&self, finding: &Finding) -> Option<Errors> {
        let parts = &self.account.memory.sample.as_ref()?.errors;
        let site = |figure| finding.site.as_ref().map(|site| self.of_site(site, figure));
        let with_bytes = |bytes: &dyn Fn(&Site, SiteErrors) -> u64| {
            let (site, errors) = finding.site.as_ref().zip(site(Figure::Live))?;
            Some(SiteErrors { bytes: bytes(site, errors), ..errors })
        };
        let left_by = |whole: u64| {
            with_bytes(&|site, _| whole + self.estimator.error_of_pages(site.bytes, finding.bytes))
        };
        let (bytes, site) = match finding.kind {
            Kind::Pinned => (parts.pinned, site(Figure::Pinned)),
            Kind::Rounding => (parts.rounding, site(Figure::Rounding)),
            Kind::Releasable => (parts.releasable, left_by(parts.releasable)),
            Kind::Cached => (parts.cached, left_by(parts.cached)),
            // Growth is the difference of two estimates, and its start is only known roughly.
            Kind::Growing => {
                let site = site(Figure::Live);
                let error = site.map_or(parts.live, |site| site.bytes);
                (if error == 0 { 0 } else { error * 3 / 2 + finding.bytes / 20 }, site)
            }
            Kind::HugePages => (0, site(Figure::Blank)),
            Kind::Copied => (0, site(Figure::Copied)),
            Kind::Stacks => (0, with_bytes(&|site, it| site.bytes / site.count.max(1) * it.count)),
            Kind::Mappings | Kind::Shared => (0, site(Figure::Live)),
            Kind::Doubling | Kind::HeapFull | Kind::HeapFragmented | Kind::Unexplained => (0, None),
        };
        let is_exact = bytes == 0 && site.unwrap_or_default() == SiteErrors::default();
        (!is_exact).then_some(Errors { bytes, site })
    }

    /// Adds the errors to each finding, and drops the findings that are smaller than their error.
    pub(super) fn mark(&self, findings: &mut Vec<Finding>) {
        findings.retain_mut(|finding| {
            let Some(errors) = self.of_finding(finding) else { return true };
            if errors.bytes > 0 && finding.text.starts_with(&bytes(finding.bytes)) {
                finding.text.insert_str(0, "About ");
            }
            finding.text += &in_words(finding, errors);
            finding.errors = Some(errors);
            finding.bytes > errors.bytes
        });
    }
}

fn in_words(finding: &Finding, errors: Errors) -> String {
    let within = |amount, error| within(amount, error, bytes);
    let mut figures = Vec::new();
    if errors.bytes > 0 {
        figures.push(format!("{} at stake", within(finding.bytes, errors.bytes)));
    }
    if let Some((site, errors)) = finding.site.as_ref().zip(errors.site) {
        if errors.bytes > 0 {
            figures.push(format!("{} for the site", within(site.bytes, errors.bytes)));
        }
        if errors.count > 0 && matches!(finding.kind, Kind::Pinned | Kind::Rounding | Kind::Growing)
        {
            let asked = within(site.live_bytes, errors.live_bytes);
            figures.push(format!(
                "{asked} in its {} ± {} blocks",
                count(site.count),
                count(errors.count)
            ));
        }
    }
    match figures.is_empty() {
        true => String::new(),
        false => format!(" These are estimates from a sample: {}.", figures.join("; ")),
    }
}

impl Scene {
    /// The scene was computed as if the sampled blocks were the whole heap. This replaces its
    /// figures with the account's estimates.
    pub(crate) fn correct_for_sample(&mut self, account: &Account) {
        if account.estimator.is_none() {
            return;
        }
        let (state, totals) = (&mut self.state, &account.totals);
        let free = totals.heap() - totals.live_allocated;
        state.position = totals.position;
        state.waste.heap_bytes = totals.heap();
        state.waste.live_bytes = totals.live_requested;
        state.waste.rounding_bytes = totals.live_allocated - totals.live_requested;
        state.waste.pinned_bytes = account.memory.parts.pinned.min(free);
        state.waste.releasable_bytes = free - state.waste.pinned_bytes;
        // Any hole may be full of blocks that were not recorded.
        state.bytes_below.clear();
        self.problem = None;
    }
}
