//! What changed since the run that `--baseline` names.

use anyhow::{Context, Result};
use serde::Serialize;

use super::Report;
use crate::input::Trace;
use crate::measures::diff::{self, Change, Measures, Runs, Side, SizeClass};
use crate::measures::moments::Moment;
use crate::measures::sites::Key;
use crate::symbols::Symbols;
use crate::words::{file_name, place};

const MAX_SITES: usize = 25;

#[derive(Debug, Serialize)]
pub struct Baseline {
    pub file: String,
    /// Whether both traces are complete.
    pub complete: bool,
    /// The moment of each run that is compared. Completes "At …".
    pub in_words: String,
    pub runs: Option<Runs>,
    pub measures: Measures,
    /// The change in live bytes in each size class.
    pub size_classes: Vec<SizeClass>,
    /// `None` unless both traces have call stacks.
    pub live_sites: Option<SiteChanges>,
    /// `None` unless both traces have call stacks, addresses and a heap size.
    pub pinned_sites: Option<SiteChanges>,
}

#[derive(Debug, Serialize)]
pub struct SiteChanges {
    /// Largest first.
    pub rows: Vec<(String, Change)>,
    pub rows_left_out: usize,
}

/// Compares the runs at the report's judged moment. If either trace lacks addresses or a heap size,
/// it compares them at their peaks of live bytes.
pub fn compare(
    (old, old_symbols): (&Trace, &Symbols),
    (new, new_symbols): (&Trace, &Symbols),
    report: &Report,
) -> Result<Baseline> {
    let focus = report.focus.as_ref().filter(|_| Key::Pinned.is_known(&old.meta));
    let at = focus.map_or(Moment::PeakLive, |focus| focus.at.clone());
    let before = Side::read(old, old_symbols, at.clone(), Key::Live)
        .with_context(|| format!("cannot compare {}", old.path.display()))?;
    let after = Side::read(new, new_symbols, at.clone(), Key::Live)?;
    let live = diff::compare(&before, &after, Key::Live);
    let pinned = focus.and_then(|_| diff::compare(&before, &after, Key::Pinned).sites);
    Ok(Baseline {
        file: file_name(&old.path.to_string_lossy()).into(),
        complete: live.complete,
        in_words: at.in_words(),
        runs: live.runs,
        measures: live.measures,
        size_classes: live.size_classes,
        live_sites: live.sites.map(SiteChanges::new),
        pinned_sites: pinned.map(SiteChanges::new),
    })
}

impl SiteChanges {
    fn new(sites: Vec<diff::SiteChange>) -> SiteChanges {
        let rows = sites.iter().take(MAX_SITES).map(|it| {
            (place(&it.function, it.file.as_deref(), it.line, it.module.as_deref()), it.change)
        });
        SiteChanges { rows: rows.collect(), rows_left_out: sites.len().saturating_sub(MAX_SITES) }
    }
}
