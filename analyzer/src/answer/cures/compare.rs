//! From a question to its replays and their conclusion.

use std::sync::atomic::AtomicBool;

use anyhow::{Result, ensure};
use serde_json::Value;

use super::advice::{Advice, is_judged_at_end, moment};
use super::apart::Apart;
use super::cure::Cure;
use super::plan::{Plan, Tried};
use super::rank::Scale;
use super::runner::{Progress, Runner};
use super::search::{self, Search};
use crate::answer::frag::{self, Judged};
use crate::input::Trace;
use crate::measures::moments::Moment;
use crate::replay::{self, Goal, Options, Report, Session, Status, lineup};
use crate::symbols::Symbols;

#[derive(Clone, Copy, Default)]
pub(crate) struct Question<'a> {
    /// Allocators, as `--with` names them.
    pub names: &'a [String],
    /// Sites, as `--apart` names them.
    pub apart: &'a [String],
    pub scope: Scope,
    pub at: Option<&'a Moment>,
    /// The trace as judged at `at`, if the caller has done that already.
    pub judged: Option<&'a Judged>,
    /// Setting it ends the replays. Those that have finished are kept.
    pub stop: Option<&'a AtomicBool>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Scope {
    /// What is named. If nothing is, the search for cures, with all its replays as results.
    #[default]
    Table,
    /// The search for cures if an allocator may be the answer, and what is named as results.
    Cures,
}

pub(crate) struct Comparison {
    /// Without a verdict.
    pub report: Report,
    pub tried: Vec<Tried>,
    /// The index of the recorded allocator in `tried`.
    pub baseline: Option<usize>,
    /// `None` if no real allocator was to be judged.
    pub advice: Option<Advice>,
}

impl Comparison {
    /// The report, with the advice and each row's RSS at the judged moment added.
    pub fn to_json(&self) -> serde_json::Result<Value> {
        let mut json = serde_json::to_value(&self.report)?;
        let judged = |row: &mut Value| {
            let tried = self.tried.iter().find(|it| row["allocator"] == *it.trial.row.allocator);
            row["judged_rss_bytes"] = tried.and_then(Tried::rss_bytes).into();
        };
        json["results"].as_array_mut().into_iter().flatten().for_each(judged);
        json.get_mut("baseline").filter(|row| !row.is_null()).map(judged);
        if let Some(advice) = &self.advice {
            if !json["verdict"].is_null() {
                json["verdict"]["uncertain"] = advice.uncertain.into();
            }
            for (key, value) in serde_json::to_value(advice)?.as_object().into_iter().flatten() {
                json[key] = value.clone();
            }
        }
        Ok(json)
    }
}

/// An allocator that is missing, crashes, hangs or runs out of memory is a row, and no error.
pub(crate) fn compare(
    trace: &Trace,
    question: Question,
    symbols: &Symbols,
    options: &Options,
    show: &mut dyn FnMut(Progress),
) -> Result<Comparison> {
    let (meta, libraries) = (&trace.meta, &options.library_directories);
    let Question { names, scope, stop, .. } = question;
    let named = match names.is_empty() {
        true => lineup::parse(lineup::embedded_only(options).into_iter(), meta, options)?,
        false => lineup::parse(names.iter().map(String::as_str), meta, options)?,
    };
    let apart = Apart::named(question.apart, trace, symbols)?;
    let has_real = named.iter().any(|allocator| !allocator.is_embedded());
    ensure!(
        apart.is_none() || has_real || named.is_empty(),
        "--apart needs a real allocator; add --with glibc"
    );
    let is_usual = named.is_empty() && apart.is_none() && scope == Scope::Table;
    let uses_workers = has_real || named.is_empty() || scope == Scope::Cures;
    if let ([only], false) = (&named[..], uses_workers)
        && let Some(report) = replay::in_one_pass(trace, only, options)?
    {
        let tried = Vec::new();
        return Ok(Comparison { report, tried, baseline: None, advice: None });
    }

    let judges = uses_workers && options.verdict && options.ageing.is_none();
    let own =
        (judges && question.judged.is_none()).then(|| frag::judge(trace, question.at, symbols));
    let own = own.transpose()?;
    let judged = question.judged.or(own.as_ref()).filter(|_| judges);
    let session = Session::new(
        trace,
        judged.filter(|it| !is_judged_at_end(it)).map_or(Goal::END, goal),
        options,
    )?;
    let mut report = session.empty_report();
    replay::warn(&mut report, options, session.warnings(uses_workers));
    let moment = judged.map(moment);
    let judged_at = moment.as_deref().map(|moment| (moment, session.recorded_rss_bytes()));
    show(Progress::Begun { report: &report, judged: judged_at, uses_workers });

    let recorded = Plan::recorded(&meta.process, libraries);
    let search = Search {
        recorded: recorded.as_ref(),
        troubles: search::troubles(judged),
        threads: report.threads,
        has_time: meta.has.time,
        libraries,
    };
    let mut runner = Runner::new(&session, stop, show);
    for plan in named.iter().cloned().map(Plan::of) {
        let apart = apart.as_ref().filter(|_| !plan.allocator.is_embedded());
        runner.add_named(Plan { apart: apart.cloned(), ..plan });
    }
    if let Some(apart) = apart.as_ref().filter(|_| named.is_empty()) {
        runner.add(search.apart(apart), true);
    }
    let settled = judged.and_then(Advice::without_replay);
    let searches = is_usual || (scope == Scope::Cures && settled.is_none());
    if searches {
        runner.add(search.singles(), is_usual);
        if let Some(site) = judged.and_then(search::pinning_site)
            && let Some(apart) = Apart::of_site(site, trace, symbols)?
        {
            runner.add(search.apart(&apart), is_usual);
        }
    }
    if is_usual {
        let heaps = lineup::parse(lineup::USUAL_HEAPS.into_iter(), meta, options)?;
        runner.add(heaps.into_iter().map(Plan::of), true);
    }
    let recorded_plan =
        recorded.as_ref().filter(|_| judges && (searches || has_real || apart.is_some()));
    recorded_plan.inspect(|&plan| runner.add_first(plan.clone()));
    runner.run()?;

    let baseline =
        recorded_plan.and_then(|plan| runner.tried.iter().position(|it| it.plan.is_same(plan)));
    let scale = scale(baseline.map(|it| &runner.tried[it]), recorded.as_ref(), judged, &session);
    if let Some(scale) = scale.as_ref().filter(|_| searches) {
        runner.add(search.pairs(&runner.tried, scale), is_usual);
        runner.run()?;
    }
    let (was_stopped, tried) = (runner.was_stopped(), runner.tried);

    replay::warn(&mut report, options, tried.iter().filter_map(|it| it.trial.complaint.clone()));
    let doubt = baseline.and_then(|it| session.disagreement(&tried[it].trial));
    replay::warn(&mut report, options, doubt.clone());
    let results = || tried.iter().filter(|it| it.is_result);
    report.results = results().map(|it| it.trial.row.clone()).collect();
    report.baseline =
        baseline.filter(|&it| !tried[it].is_result).map(|it| tried[it].trial.row.clone());
    if options.rank && !was_stopped {
        let allocators: Vec<_> = results().map(|it| it.plan.allocator.clone()).collect();
        report.ranking = Some(session.rank(&allocators, &report.results)?);
    }
    let advice = settled.or_else(|| {
        let advice = advise(judged?, &tried, baseline, scale.as_ref(), trace, &session);
        let caveats = caveats(&tried, searches, was_stopped);
        let advice = Advice { caveats, recorded_rss_bytes: session.recorded_rss_bytes(), ..advice };
        Some(if doubt.is_some() { advice.doubted() } else { advice })
    });
    Ok(Comparison { report, tried, baseline, advice })
}

/// The advice from a search for cures, and the replays' warnings. It replays only if an allocator
/// may be the answer. If it cannot replay, the findings are still worth showing, so that is no error.
pub(crate) fn advice(
    trace: &Trace,
    judged: &Judged,
    stop: Option<&AtomicBool>,
    symbols: &Symbols,
    options: &Options,
    show: &mut dyn FnMut(Progress),
) -> (Advice, Vec<String>) {
    if let Some(advice) = Advice::without_replay(judged) {
        return (advice, Vec::new());
    }
    let question =
        Question { scope: Scope::Cures, judged: Some(judged), stop, ..Question::default() };
    match compare(trace, question, symbols, options, show) {
        Ok(it) => (it.advice.expect("a search gives advice"), it.report.warnings),
        Err(error) => (Advice::untested(judged, &format!("{error:#}")), Vec::new()),
    }
}

fn goal(judged: &Judged) -> Goal {
    let memory = judged.memory.as_ref();
    let outside_bytes = memory.map(|it| it.anonymous_bytes.saturating_sub(it.heap_bytes));
    Goal { position: judged.position, outside_bytes }
}

/// Without a replay on the recorded allocator, the run itself has to do.
fn scale<'a>(
    baseline: Option<&Tried>,
    recorded: Option<&'a Plan>,
    judged: Option<&Judged>,
    session: &Session,
) -> Option<Scale<'a>> {
    let (judged, real_rss_bytes) = (judged?, session.recorded_rss_bytes());
    let peak = baseline.and_then(|baseline| baseline.trial.row.peak_rss_bytes);
    let floor = judged.memory.as_ref().map(|memory| {
        memory.anonymous_bytes.saturating_sub(memory.heap_bytes).saturating_add(memory.parts.live)
    });
    Some(Scale {
        recorded,
        rss_bytes: baseline.and_then(Tried::rss_bytes).or(real_rss_bytes)?,
        peak_rss_bytes: peak.or(judged.frag.peak_rss_bytes),
        real_rss_bytes,
        floor_bytes: floor.or(judged.waste.map(|waste| waste.live_bytes)).unwrap_or(0),
    })
}

fn advise(
    judged: &Judged,
    tried: &[Tried],
    baseline: Option<usize>,
    scale: Option<&Scale>,
    trace: &Trace,
    session: &Session,
) -> Advice {
    let mut others = (0..tried.len()).filter(|&index| Some(index) != baseline);
    let Some(scale) = scale.filter(|_| others.any(|it| tried[it].rss_bytes().is_some())) else {
        let problem = tried.iter().find_map(|it| it.trial.row.problem.as_deref());
        return Advice::untested(judged, problem.unwrap_or("there was nothing to compare"));
    };
    let cure = |it| Cure::new(it, baseline.map(|it| &tried[it]), &trace.meta.process, session);
    let cures = scale.cures(tried).into_iter().map(cure).collect();
    Advice::of_cures(judged, cures, scale.real_rss_bytes.unwrap_or(scale.rss_bytes))
}

fn caveats(tried: &[Tried], searched: bool, was_stopped: bool) -> Vec<String> {
    let missing = tried.iter().filter(|it| searched && it.trial.row.status == Status::Unavailable);
    let missing = missing.filter_map(|it| it.plan.known.filter(|_| it.plan.settings.0.is_empty()));
    let missing: Vec<_> =
        missing.map(|it| format!("{} (package {})", it.name, it.packages[0])).collect();
    let caveats = [
        (!missing.is_empty(), format!("Not installed, and so not tried: {}.", missing.join(", "))),
        (!searched, "Only what was named was tried. `analyze why` searches for a cure.".into()),
        (was_stopped, "The replays were interrupted, so there may be a better cure.".into()),
    ];
    caveats.into_iter().filter_map(|(holds, text)| holds.then_some(text)).collect()
}
