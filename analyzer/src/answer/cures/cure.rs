//! A cure as the user gets it: what to do, the line to paste, and what it gives and costs.

use std::path::Path;

use serde::Serialize;

use super::plan::{Plan, Tried};
use crate::allocators::{self, Environment, TRIM_OPTION, Wanted};
use crate::input::Process;
use crate::measures::sites::Site;
use crate::record::library;
use crate::replay::{Period, Session, is_significant};
use crate::words::{bytes, duration};

/// Less processor time than this is not worth a word, and is mostly noise.
const NOTABLE_NANOS: u64 = 50_000_000;

/// A setting, an allocator or a change of code that a replay has tested.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Cure {
    /// The name of its row in `analyze replay`, such as `glibc:arena_max=1`.
    pub name: String,
    /// The variables that make up the whole cure. `None` if the code has to change.
    pub(crate) environment: Option<Environment>,
    /// The site whose blocks should get a pool of their own, if that is the cure.
    pub site: Option<Site>,
    /// The anonymous RSS that the replay had at the judged moment.
    pub predicted_rss_bytes: u64,
    /// The same in a real run, if `--verify` made one.
    pub(crate) measured_rss_bytes: Option<u64>,
    /// What to do, as a sentence without its full stop.
    pub action: String,
    /// The words to put before the command in a shell. A change of code can need some too.
    pub setting: Option<String>,
    /// What it costs, such as processor time, as sentences.
    pub costs: Vec<String>,
}

impl Cure {
    pub(super) fn new(
        tried: &Tried,
        baseline: Option<&Tried>,
        process: &Process,
        session: &Session,
    ) -> Cure {
        let (plan, recorded) = (&tried.plan, baseline.map(|baseline| &baseline.plan));
        let trim = plan.allocator.system().and_then(|system| system.trim);
        // The trim library can only trim at intervals of time. For any other period, the program
        // has to call malloc_trim itself.
        let trimmer = matches!(trim, Some(Period::Nanos(_))).then(library::find_trim);
        let trimmer = trimmer.and_then(Result::ok);
        let own_trim = trim.filter(|_| trimmer.is_none());
        let environment = environment(plan, process, trimmer.as_deref());
        let setting =
            environment.as_ref().map(Environment::shell_words).filter(|it| !it.is_empty());

        let mut costs = baseline.map(|it| measured_costs(tried, it, session)).unwrap_or_default();
        for price in plan.remedies(recorded).iter().filter_map(|remedy| remedy.price) {
            costs.extend((!costs.iter().any(|cost| cost == price)).then(|| price.into()));
        }
        if switches(plan, process) && is_linked_to_allocator(process) {
            costs.push(format!(
                "The program is linked to {}, so this is safe only if it calls none of that allocator's own functions.",
                process.allocator_detail
            ));
        }
        Cure {
            name: tried.trial.row.allocator.clone(),
            environment: environment.filter(|_| plan.apart.is_none() && own_trim.is_none()),
            site: plan.apart.as_ref().map(|apart| apart.site.clone()),
            predicted_rss_bytes: tried.rss_bytes().unwrap_or_default(),
            measured_rss_bytes: None,
            action: action(plan, recorded, process, own_trim),
            setting,
            costs,
        }
    }
}

fn switches(plan: &Plan, process: &Process) -> bool {
    plan.known.is_none() || plan.known != allocators::recorded(&process.allocator)
}

/// Whether the program is linked to an allocator other than glibc's. Clearing `LD_PRELOAD` then
/// does not bring glibc's malloc back.
fn is_linked_to_allocator(process: &Process) -> bool {
    let is_library = allocators::recorded(&process.allocator).is_none_or(|it| it.is_library());
    is_library
        && process.allocator != "embedded"
        && !Environment::preloads_allocator(&process.environment, &process.allocator_detail)
}

fn environment(plan: &Plan, process: &Process, trimmer: Option<&Path>) -> Option<Environment> {
    let glibc = is_linked_to_allocator(process).then_some(Path::new("libc.so.6"));
    let library = plan.allocator.system()?.path().or(glibc).filter(|_| switches(plan, process));
    let mut settings = plan.settings.clone();
    if plan.known == Some(&allocators::GLIBC) && trimmer.is_none() {
        settings.0.retain(|setting| setting.key != TRIM_OPTION);
    }
    let libraries = trimmer.into_iter().chain(library).collect();
    let wanted = Wanted { allocator: plan.known, settings: &settings, libraries };
    let old = (allocators::recorded(&process.allocator), process.allocator_detail.as_str());
    Environment::change(&process.environment, old, &wanted).ok()
}

fn action(
    plan: &Plan,
    recorded: Option<&Plan>,
    process: &Process,
    own_trim: Option<Period>,
) -> String {
    let name = plan.known.map_or(plan.allocator.name.as_str(), |known| known.name);
    let mut remedies = plan.remedies(recorded);
    remedies.retain(|remedy| own_trim.is_none() || !remedy.settings.starts_with(TRIM_OPTION));
    let does = remedies.iter().map(|remedy| remedy.does).collect::<Vec<_>>().join(", and ");
    let is_unchanged = recorded.is_some_and(|it| it.allocator.system() == plan.allocator.system());

    let mut steps = Vec::from_iter(
        plan.apart
            .as_ref()
            .map(|apart| format!("give the blocks of {} a pool of their own", apart.site.label())),
    );
    steps.extend(match (switches(plan, process), does.is_empty()) {
        (true, false) => Some(format!("switch to {name} and have it {does}")),
        (true, true) => Some(format!("switch to {}", plan.allocator.name)),
        (false, false) => Some(format!("have {name} {does}")),
        (false, true) if is_unchanged || own_trim.is_some() => None,
        (false, true) if plan.settings.0.is_empty() => {
            let old: Vec<_> =
                recorded.iter().flat_map(|it| &it.settings.0).map(|it| it.to_string()).collect();
            Some(format!("run {name} without {}", old.join(" and ")))
        }
        (false, true) => Some(format!("run on {}", plan.allocator.name)),
    });
    steps.extend(own_trim.map(|period| match period {
        Period::Nanos(nanos) => format!("call malloc_trim(0) every {}", duration(nanos)),
        Period::BytesAllocated(all) => {
            format!("call malloc_trim(0) after each {} allocated", bytes(all))
        }
    }));
    let mut action = steps.join(", and ");
    action.get_mut(..1).map(str::make_ascii_uppercase);
    action
}

fn measured_costs(tried: &Tried, baseline: &Tried, session: &Session) -> Vec<String> {
    let (old, new, mut costs) = (&baseline.trial.row, &tried.trial.row, Vec::new());
    if let Some((old, new)) = old.peak_rss_bytes.zip(new.peak_rss_bytes)
        && is_significant(new.saturating_sub(old), old)
    {
        costs.push(format!("Peak RSS rises from {} to {}.", bytes(old), bytes(new)));
    }
    if let Some((before, after)) = old.with_faults_nanos.zip(new.with_faults_nanos)
        && after.saturating_sub(before) > (before / 2).max(NOTABLE_NANOS)
        && session.time_is_fair(old, new)
    {
        costs
            .push(format!("The run takes about {} more processor time.", duration(after - before)));
    }
    costs
}
