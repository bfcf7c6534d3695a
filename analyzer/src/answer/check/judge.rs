//! Compares each measure with its limit, and finds the sites behind each excess.

use std::cmp::Reverse;

use anyhow::{Result, bail};
use serde::Serialize;

use super::budget::Limit;
use super::summary::{Reading, Summary};
use super::{Baseline, Budget, Checked, Gauge, Measure, Number, WholeBudget, defaults};

#[derive(Debug, Serialize)]
pub struct Report<M = Measure> {
    pub passed: bool,
    pub complete: bool,
    pub traces: Vec<Verdict<M>>,
}

#[derive(Debug, Serialize)]
pub struct Verdict<M = Measure> {
    pub trace: String,
    pub program: String,
    pub passed: bool,
    pub complete: bool,
    /// Why nothing could be checked.
    pub problem: Option<String>,
    pub checks: Vec<Row<M>>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct Row<M = Measure> {
    pub measure: M,
    pub function: Option<String>,
    pub passed: bool,
    pub baseline: Option<Number>,
    pub value: Option<Number>,
    /// `None` if it is not checked.
    pub limit: Option<Number>,
    /// Why the check fails although the value is not over the limit.
    pub problem: Option<&'static str>,
    /// If the value is over the limit: the sites that grew most, or without a baseline the largest.
    pub causes: Vec<Cause>,
}

#[derive(Debug, Serialize)]
pub struct Cause {
    pub function: String,
    pub file: Option<String>,
    pub line: Option<u32>,
    /// `None` without a baseline, or if that left the site out as small.
    pub baseline: Option<u64>,
    pub value: u64,
    /// The least that it has grown by.
    pub growth: Option<u64>,
}

/// Fails if the budget asks for a comparison that cannot be made.
pub fn judge(
    runs: &[Checked],
    baseline: Option<&Baseline>,
    budget: &Budget,
    top: usize,
) -> Result<Report> {
    judge_by(runs, baseline, top, |judge| judge.rows(budget))
}

/// [`judge`], with the limits on RSS and its parts.
pub(crate) fn judge_whole(
    runs: &[Checked],
    baseline: Option<&Baseline>,
    budget: &WholeBudget,
    top: usize,
) -> Result<Report<Gauge>> {
    judge_by(runs, baseline, top, |judge| {
        let memory =
            budget.memory.iter().map(|(&gauge, limits)| judge.row(None, gauge, Some(limits)));
        judge.rows(&budget.heap)?.into_iter().map(Ok).chain(memory).collect()
    })
}

fn judge_by<M>(
    runs: &[Checked],
    baseline: Option<&Baseline>,
    top: usize,
    rows: impl Fn(&Judge) -> Result<Vec<Row<M>>>,
) -> Result<Report<M>> {
    let judge_run = |run: &Checked| -> Result<Verdict<M>> {
        let before = baseline.and_then(|baseline| baseline.for_program(&run.program));
        let unknown = (baseline.is_some() && before.is_none()).then(|| {
            format!("the baseline has no program `{}`; add it with --update-baseline", run.program)
        });
        let problem = run.problem.clone().or(unknown);
        let judge = Judge { run: &run.summary, before, runs, top };
        let checks = if problem.is_none() { rows(&judge)? } else { Vec::new() };
        Ok(Verdict {
            trace: run.trace.clone(),
            program: run.program.clone(),
            passed: problem.is_none() && checks.iter().all(|row| row.passed),
            complete: run.complete,
            problem,
            checks,
            warnings: run.warnings.clone(),
        })
    };
    let traces = runs.iter().map(judge_run).collect::<Result<Vec<_>>>()?;
    let all = |holds: fn(&Verdict<M>) -> bool| traces.iter().all(holds);
    Ok(Report { passed: all(|it| it.passed), complete: all(|it| it.complete), traces })
}

struct Judge<'a> {
    run: &'a Summary,
    before: Option<&'a Summary>,
    runs: &'a [Checked],
    top: usize,
}

impl Judge<'_> {
    fn rows<M: From<Measure> + Into<Gauge> + Copy>(&self, budget: &Budget) -> Result<Vec<Row<M>>> {
        let overall = Measure::ALL.map(|it| (None, it, budget.overall.get(&it)));
        let by_function = budget.functions.iter().flat_map(|(name, limits)| {
            limits.iter().map(|(&measure, limits)| (Some(name.as_str()), measure, Some(limits)))
        });
        let all = overall.into_iter().chain(by_function);
        all.map(|(function, measure, limits)| self.row(function, measure.into(), limits)).collect()
    }

    fn row<M: Into<Gauge> + Copy>(
        &self,
        function: Option<&str>,
        named: M,
        limits: Option<&Vec<Limit>>,
    ) -> Result<Row<M>> {
        let measure: Gauge = named.into();
        let now = reading(self.run, function, measure);
        let before = self.before.and_then(|before| reading(before, function, measure));
        let (value, baseline) = (now.and_then(|it| it.value), before.and_then(|it| it.value));
        let limit = match limits {
            None => match (measure, self.before) {
                (Gauge::Heap(measure), Some(before)) => defaults::limit(measure, before, self.run),
                _ => None,
            },
            Some(limits) => {
                let Some(each) = limits
                    .iter()
                    .map(|it| resolve(*it, measure, baseline))
                    .collect::<Option<Vec<_>>>()
                else {
                    let scope = function.map(|name| format!(" of `{name}`")).unwrap_or_default();
                    bail!(
                        "the budget limits the growth of {}{scope}, which no baseline gives; pass --baseline, written with --update-baseline and this --budget",
                        measure.key()
                    )
                };
                each.into_iter().reduce(f64::min)
            }
        };
        // The small term keeps 100 * 1.15 from falling short of 115.
        let steps = if measure == Measure::Fragmentation.into() { 1e4 } else { 1.0 };
        let limit = limit.map(|limit| Number((limit * steps + 1e-6).floor() / steps));
        let problem = match (limit, function) {
            (Some(_), _) if value.is_none() => Some("the trace cannot tell it"),
            (Some(Number(limit)), Some(name)) if limit > 0.0 && !self.allocates(name) => {
                Some("no allocation passes through that function; correct its name, or remove it")
            }
            _ => None,
        };
        let is_over = limit.is_some() && value > limit;
        let causes = now.filter(|_| is_over).map(|now| causes(now, before, self.top));
        Ok(Row {
            measure: named,
            function: function.map(String::from),
            passed: !is_over && problem.is_none(),
            baseline,
            value,
            limit,
            problem,
            causes: causes.unwrap_or_default(),
        })
    }

    /// Whether any allocation passes through `function`. Without this test, a limit on a mistyped
    /// or renamed function would always pass.
    fn allocates(&self, function: &str) -> bool {
        let counts = self
            .runs
            .iter()
            .map(|run| reading(&run.summary, Some(function), Measure::Allocations.into()));
        counts.flatten().any(|count| count.value > Some(Number(0.0)))
    }
}

fn reading<'a>(summary: &'a Summary, function: Option<&str>, gauge: Gauge) -> Option<&'a Reading> {
    let Gauge::Heap(measure) = gauge else { return summary.memory.get(&gauge.key()) };
    function.map_or(Some(&summary.measures), |name| summary.functions.get(name))?.get(&measure)
}

fn resolve(limit: Limit, measure: Gauge, baseline: Option<Number>) -> Option<f64> {
    Some(match limit {
        Limit::AtMost(limit) => limit,
        Limit::MoreBy(amount) => baseline?.0 + amount,
        Limit::MoreByShare(share) if measure == Measure::Fragmentation.into() => {
            (1.0 + baseline?.0) * (1.0 + share) - 1.0
        }
        Limit::MoreByShare(share) => baseline?.0 + baseline?.0 * share,
    })
}

fn causes(now: &Reading, before: Option<&Reading>, top: usize) -> Vec<Cause> {
    let causes = now.sites.iter().map(|(function, &value)| {
        let listed = before.and_then(|before| before.sites.get(function).copied());
        let unlisted = before.and_then(|before| before.unlisted_at_most);
        let place = now.places.get(function);
        Cause {
            function: function.clone(),
            file: place.and_then(|site| site.file.clone()),
            line: place.and_then(|site| site.line),
            baseline: listed.or((before.is_some() && unlisted.is_none()).then_some(0)),
            value,
            growth: before.map(|_| value.saturating_sub(listed.or(unlisted).unwrap_or(0))),
        }
    });
    let blame = |cause: &Cause| cause.growth.unwrap_or(cause.value);
    let mut causes: Vec<Cause> = causes.collect();
    causes.sort_by_key(|cause| Reverse(blame(cause)));
    // Next to the main cause, a site with under 1% of its growth is noise.
    let least = causes.first().map_or(0, blame) / 100;
    causes.into_iter().filter(|cause| blame(cause) > least).take(top).collect()
}
