//! Says which setting to use, or that none helps and which code to change.

use anyhow::Result;
use serde::Serialize;

use super::report::{Recorded, Row, Status};
use super::system::{Period, System};
use crate::heap::HeapState;
use crate::input::Trace;
use crate::measures::moments::Finder;
use crate::measures::sites::{self, Key, Site};
use crate::symbols::{self, Symbols};

/// A smaller difference is within the error of a replay.
pub fn is_significant(difference: u64, of: u64) -> bool {
    difference > (of / 10).max(3 << 20)
}

/// A setting that is easier to adopt wins if it saves at least this share of what the best saves.
const GOOD_ENOUGH: f64 = 0.85;

#[derive(Debug, Clone, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Verdict {
    Switch(Switch),
    /// None of the allocators tried is significantly better than the recorded one.
    NoAllocatorHelps {
        /// [`Key::Pinned`] if the site wastes memory, and [`Key::Live`] if it merely uses the most.
        by: Key,
        site: Option<Site>,
    },
}

#[derive(Debug, Clone, Serialize)]
pub struct Switch {
    pub allocator: String,
    /// The variables to put before the command; `None` if there are to be none.
    pub setting: Option<String>,
    /// The program has to call `malloc_trim(0)` this often.
    pub trim_every_nanos: Option<u64>,
    pub trim_every_bytes: Option<u64>,
    pub before: Figures,
    pub after: Figures,
}

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Figures {
    pub peak_rss_bytes: u64,
    pub final_rss_bytes: u64,
    pub with_faults_nanos: Option<u64>,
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

pub fn best_switch(before: Figures, rivals: &[(&System, &Row, Figures)]) -> Option<Switch> {
    let best = rivals.iter().map(|rival| before.saving(rival.2)).fold(0.0, f64::max);
    let good = rivals.iter().filter(|it| best > 0.0 && before.saving(it.2) >= best * GOOD_ENOUGH);
    let &(system, row, after) =
        good.min_by_key(|rival| (effort(rival.0), -before.saving(rival.2) as i64))?;
    let (trim_every_nanos, trim_every_bytes) = Period::split(system.trim);
    let (allocator, setting) = (row.allocator.clone(), row.setting.clone());
    Some(Switch { allocator, setting, trim_every_nanos, trim_every_bytes, before, after })
}

/// The site that pins the most if pinned bytes matter, and otherwise the one that uses the most.
pub fn blame(trace: &Trace, options: &symbols::Options) -> Result<Verdict> {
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
