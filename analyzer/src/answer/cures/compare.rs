//! Runs the replays that a [`Question`] calls for, and draws the conclusion.

use std::sync::atomic::AtomicBool;

use anyhow::{Result, ensure};

use super::advice::Advice;
use super::apart::Apart;
use super::evidence::Evidence;
use super::moment::{goal, moment};
use super::plan::Plan;
use super::question::{Comparison, Question, Scope};
use super::runner::{Progress, Runner};
use super::search::{self, Search};
use crate::answer::frag::{self, Judged};
use crate::input::Trace;
use crate::replay::{self, Goal, Options, Session, lineup};
use crate::symbols::Symbols;

/// An allocator that is missing, crashes, hangs or runs out of memory is not an error: its row says
/// what happened.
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
    let session = Session::new(trace, judged.map_or(Goal::END, goal), options)?;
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
    let searches =
        is_usual || (scope == Scope::Cures && judged.and_then(Advice::without_replay).is_none());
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
    if let Some(plan) =
        recorded.clone().filter(|_| judges && (searches || has_real || apart.is_some()))
    {
        runner.add_first(plan);
    }
    runner.run()?;

    let (process, session, recorded) = (&meta.process, &session, recorded.as_ref());
    let evidence = judged.map(|judged| Evidence { judged, process, session, recorded, tried: &[] });
    let scale = evidence.and_then(|it| Evidence { tried: &runner.tried, ..it }.scale());
    if let Some(pairs) = scale.filter(|_| searches).map(|it| search.pairs(&runner.tried, &it)) {
        runner.add(pairs, is_usual);
        runner.run()?;
    }
    let (was_stopped, tried) = (runner.was_stopped(), runner.tried);
    let evidence = evidence.map(|it| Evidence { tried: &tried, ..it });
    let baseline = evidence.and_then(|it| it.baseline_index());

    replay::warn(&mut report, options, tried.iter().filter_map(|it| it.trial.complaint.clone()));
    replay::warn(&mut report, options, evidence.and_then(|it| it.disagreement()));
    let results = || tried.iter().filter(|it| it.is_result);
    report.results = results().map(|it| it.trial.row.clone()).collect();
    report.baseline =
        baseline.filter(|&it| !tried[it].is_result).map(|it| tried[it].trial.row.clone());
    if options.rank && !was_stopped {
        let allocators: Vec<_> = results().map(|it| it.plan.allocator.clone()).collect();
        report.ranking = Some(session.rank(&allocators, &report.results)?);
    }
    let advice = evidence.map(|it| it.advice(searches, was_stopped));
    Ok(Comparison { report, tried, baseline, advice })
}

/// Searches for cures, and returns the advice and the replays' warnings. It replays only if a
/// finding is about the allocator. A failure to replay becomes part of the advice, because the
/// findings are still worth showing.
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
