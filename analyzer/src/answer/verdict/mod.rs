//! Says which setting to use, or that none helps and which code to change.

mod words;

use anyhow::Result;

use crate::heap_state::HeapState;
use crate::input::Trace;
use crate::measures::moments::Finder;
use crate::measures::sites::{self, Key};
use crate::replay::{
    self, Figures, Options, Period, Recorded, Replayed, Report, Row, Status, Switch, System,
    Verdict, is_significant,
};
use crate::symbols::{self, Symbols};

pub use words::sentences;

/// A setting that is easier to adopt wins if it saves at least this share of what the best saves.
const GOOD_ENOUGH: f64 = 0.85;

/// Replays `trace` on each allocator named as for `--with`, or on the usual ones if none is.
///
/// An allocator that is missing, crashes, hangs or runs out of memory is a row, and no error.
pub fn replay(trace: &Trace, names: &[impl AsRef<str>], options: &Options) -> Result<Report> {
    let replayed = replay::on_each(trace, names, options)?;
    let judges = options.verdict && options.ageing.is_none();
    let verdict = if judges { judge(trace, &replayed, options)? } else { None };
    Ok(Report { verdict, ..replayed.report })
}

fn judge(trace: &Trace, replayed: &Replayed, options: &Options) -> Result<Option<Verdict>> {
    let Replayed { report, allocators, baseline } = replayed;
    let rows: Vec<&Row> = report.results.iter().chain(&report.baseline).collect();
    let others =
        allocators.iter().zip(&rows).enumerate().filter(|(index, _)| Some(*index) != *baseline);
    let rivals: Vec<_> =
        others.filter_map(|(_, (it, &row))| Some((it.system()?, row, Figures::of(row)?))).collect();
    // Without a replay on the recorded allocator, the run itself has to do.
    let before =
        baseline.and_then(|it| Figures::of(rows[it])).or(Figures::of_run(&report.recorded));
    let Some(before) = before.filter(|_| !rivals.is_empty()) else {
        return Ok(None);
    };
    match best_switch(before, &rivals) {
        Some(switch) => Ok(Some(Verdict::Switch(switch))),
        None => blame(trace, &options.symbols).map(Some),
    }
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

    /// The significant savings in peak and final RSS, less the significant losses.
    fn saving(self, after: Figures) -> f64 {
        let saved = |before: u64, after: u64| match is_significant(before.abs_diff(after), before) {
            true => before as f64 - after as f64,
            false => 0.0,
        };
        saved(self.peak_rss_bytes, after.peak_rss_bytes)
            + saved(self.final_rss_bytes, after.final_rss_bytes)
    }
}

/// A variable comes before another library, and that before a change to the code.
fn effort(system: &System) -> u8 {
    u8::from(system.path().is_some()) + 2 * u8::from(system.trim.is_some())
}

fn best_switch(before: Figures, rivals: &[(&System, &Row, Figures)]) -> Option<Switch> {
    let best = rivals.iter().map(|rival| before.saving(rival.2)).fold(0.0, f64::max);
    let good = rivals.iter().filter(|it| best > 0.0 && before.saving(it.2) >= best * GOOD_ENOUGH);
    let &(system, row, after) =
        good.min_by_key(|rival| (effort(rival.0), -before.saving(rival.2) as i64))?;
    let (trim_every_nanos, trim_every_bytes) = Period::split(system.trim);
    let (allocator, setting) = (row.allocator.clone(), row.setting.clone());
    Some(Switch { allocator, setting, trim_every_nanos, trim_every_bytes, before, after })
}

/// The site that pins the most if pinned bytes matter, and otherwise the one that uses the most.
fn blame(trace: &Trace, options: &symbols::Options) -> Result<Verdict> {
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
    let symbols = Symbols::new(&meta.stacks, options);
    for (by, finder) in finders {
        let snapshot = finder.snapshot(&heap)?;
        let sites = sites::rank_snapshot(&snapshot, meta, &symbols, by);
        let bytes = sites.iter().fold(0u64, |sum, site| sum.saturating_add(site.bytes));
        if by == Key::Live || is_significant(bytes, snapshot.totals.heap()) {
            return Ok(Verdict::NoAllocatorHelps { by, site: sites.into_iter().next() });
        }
    }
    Ok(Verdict::NoAllocatorHelps { by: Key::Live, site: None })
}
