//! Turns the advice on cures into a [`Verdict`], the form that version 0.1 published.

mod words;

use anyhow::Result;

use super::cures::{self, Comparison, Conclusion, Question};
use crate::heap_state::HeapState;
use crate::input::Trace;
use crate::measures::moments::Finder;
use crate::measures::sites::{self, Key};
use crate::replay::{
    Figures, Options, Period, Recorded, Report, Row, Status, Switch, Verdict, is_significant,
};
use crate::symbols::Symbols;

pub use words::sentences;

/// Replays `trace` on each allocator named as for `--with`, or searches for a cure if none is.
///
/// An allocator that is missing, crashes, hangs or runs out of memory is not an error: its row says
/// what happened.
pub fn replay(trace: &Trace, names: &[impl AsRef<str>], options: &Options) -> Result<Report> {
    let names: Vec<String> = names.iter().map(|name| name.as_ref().into()).collect();
    let question = Question { names: &names, ..Question::default() };
    let symbols = Symbols::new(&trace.meta.stacks, &options.symbols);
    let comparison = cures::compare(trace, question, &symbols, options, &mut |_| ())?;
    Ok(Report { verdict: of(&comparison, trace, &symbols)?, ..comparison.report })
}

/// The verdict names the best cure that leaves the sites as they are. If there is none, it names
/// the site to change.
pub(crate) fn of(
    comparison: &Comparison,
    trace: &Trace,
    symbols: &Symbols,
) -> Result<Option<Verdict>> {
    let advice = comparison.advice.as_ref().filter(|it| it.conclusion != Conclusion::Untested);
    let Some(advice) = advice else { return Ok(None) };
    if let Some(switch) = switch(comparison) {
        return Ok(Some(Verdict::Switch(switch)));
    }
    let cured = advice.cures.iter().find_map(|cure| Some((Key::Pinned, cure.site.clone()?)));
    Ok(Some(match cured.or(advice.blamed.clone()) {
        Some((by, site)) => Verdict::NoAllocatorHelps { by, site: Some(site) },
        None => blame(trace, symbols)?,
    }))
}

fn switch(comparison: &Comparison) -> Option<Switch> {
    let Comparison { report, tried, baseline, advice, .. } = comparison;
    let cure = advice.as_ref()?.cures.iter().find(|cure| cure.site.is_none())?;
    let chosen = tried.iter().find(|it| it.trial.row.allocator == cure.name)?;
    let (trim_every_nanos, trim_every_bytes) = Period::split(chosen.plan.allocator.system()?.trim);
    let before = baseline.and_then(|it| Figures::of(&tried[it].trial.row));
    Some(Switch {
        allocator: cure.name.clone(),
        setting: cure.setting.clone(),
        trim_every_nanos,
        trim_every_bytes,
        before: before.or(Figures::of_run(&report.recorded))?,
        after: Figures::of(&chosen.trial.row)?,
    })
}

impl Figures {
    pub fn of(row: &Row) -> Option<Figures> {
        (row.status == Status::Completed).then_some(())?;
        Some(Figures {
            peak_rss_bytes: row.peak_rss_bytes?,
            final_rss_bytes: row.final_rss_bytes?,
            with_faults_nanos: row.with_faults_nanos,
        })
    }

    pub fn of_run(run: &Recorded) -> Option<Figures> {
        let (peak_rss_bytes, final_rss_bytes) = run.peak_rss_bytes.zip(run.final_rss_bytes)?;
        Some(Figures { peak_rss_bytes, final_rss_bytes, with_faults_nanos: None })
    }
}

/// The site that pins the most if pinned bytes matter, and otherwise the one that uses the most.
fn blame(trace: &Trace, symbols: &Symbols) -> Result<Verdict> {
    let meta = &trace.meta;
    if !meta.has.stacks {
        return Ok(Verdict::NoAllocatorHelps { by: Key::Live, site: None });
    }
    let mut heap = HeapState::new(meta);
    let mut finders = Vec::new();
    for key in [Key::Pinned, Key::Live].into_iter().filter(|key| key.is_known(meta)) {
        finders.push((key, Finder::new(&key.default_moment(), meta, &mut heap)?));
    }
    heap.follow(trace, |heap, event| {
        heap.apply(event);
        finders.iter_mut().for_each(|(_, finder)| finder.after(event, heap));
    })?;
    for (by, finder) in finders {
        let snapshot = finder.snapshot(&heap)?;
        let sites = sites::rank_snapshot(&snapshot, meta, symbols, by);
        let bytes = sites.iter().fold(0u64, |sum, site| sum.saturating_add(site.bytes));
        if by == Key::Live || is_significant(bytes, snapshot.totals.heap()) {
            return Ok(Verdict::NoAllocatorHelps { by, site: sites.into_iter().next() });
        }
    }
    Ok(Verdict::NoAllocatorHelps { by: Key::Live, site: None })
}
