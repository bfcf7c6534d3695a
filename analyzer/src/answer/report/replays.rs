//! The cures, and the replays that `--with` asks for.

use anyhow::{Result, ensure};
use serde::Serialize;

use super::Page;
use crate::answer::cures::{self, Question, Scope};
use crate::answer::verdict::{self, sentences};
use crate::input::Trace;
use crate::replay::{self, ALL_EMBEDDED, Options, Row, Status, lineup};
use crate::symbols::Symbols;

const MAX_ALLOCATORS: usize = 12;

#[derive(Debug, Clone, Serialize)]
pub struct Replays {
    #[serde(flatten)]
    pub report: replay::Report,
    /// The verdict in words, and any text to paste.
    pub advice: Option<(String, Option<String>)>,
    /// One entry for each embedded heap.
    pub room: Vec<Room>,
}

/// The largest block that a heap of limited size could allocate.
#[derive(Debug, Clone, Serialize)]
pub struct Room {
    pub allocator: String,
    pub heap_bytes: u64,
    pub lowest_bytes: u64,
    /// Operations so far, and the lowest value since the previous point.
    pub curve: Vec<(u64, u64)>,
}

/// Replays the trace on the allocators in `names`, which are spelled as for `--with`.
pub fn replay(trace: &Trace, names: &[String], options: &Options) -> Result<Replays> {
    check_names(trace, names, options)?;
    with_room(verdict::replay(trace, names, options)?, trace, options)
}

pub(crate) fn check_names(trace: &Trace, names: &[String], options: &Options) -> Result<()> {
    let groups = names.iter().filter(|name| name.trim() == ALL_EMBEDDED).count();
    ensure!(
        names.len() <= MAX_ALLOCATORS && groups <= 1,
        "a report has room for --with {MAX_ALLOCATORS} times, and for `{ALL_EMBEDDED}` once; compare more with `analyze replay`"
    );
    lineup::parse(names.iter().map(String::as_str), &trace.meta, options).map(drop)
}

/// Adds the replays on `names` to the page. If `searches` is set, it also adds the cures that
/// `analyze why` would find.
pub(crate) fn add_replays(
    page: &mut Page,
    (trace, symbols): (&Trace, &Symbols),
    (names, searches): (&[String], bool),
    options: &Options,
) -> Result<()> {
    let Some(judged) = &page.judged else { return Ok(()) };
    let searches = searches && !judged.findings.is_empty();
    let scope = if searches { Scope::Cures } else { Scope::Table };
    let question = Question { names, scope, judged: Some(judged), ..Question::default() };
    if !names.is_empty() {
        let comparison = cures::compare(trace, question, symbols, options, &mut |_| ())?;
        let verdict = verdict::of(&comparison, trace, symbols)?;
        let report = replay::Report { verdict, ..comparison.report };
        page.report.replays = Some(with_room(report, trace, options)?);
        page.advice = comparison.advice;
    } else if searches {
        page.advice = Some(cures::advice(trace, judged, None, symbols, options, &mut |_| ()).0);
    }
    Ok(())
}

/// Adds each embedded heap's largest allocatable block. Only a heap with a limit has one, so the
/// others are replayed again, limited to the largest size that any of them reached.
fn with_room(report: replay::Report, trace: &Trace, options: &Options) -> Result<Replays> {
    let mut room: Vec<Room> = report.results.iter().filter_map(Room::of).collect();
    let unlimited = report.results.iter().filter(|row| {
        row.embedded && row.status == Status::Completed && row.largest_allocatable.is_none()
    });
    let largest = unlimited.clone().filter_map(|row| row.peak_heap_bytes).max();
    if let heap_size @ Some(1..) = largest {
        let names: Vec<&str> = unlimited.map(|row| &*row.allocator).collect();
        let options = Options { heap_size, verdict: false, warn: None, ..options.clone() };
        room.extend(verdict::replay(trace, &names, &options)?.results.iter().filter_map(Room::of));
    }
    Ok(Replays { advice: sentences(&report), report, room })
}

impl Room {
    fn of(row: &Row) -> Option<Room> {
        let largest = row.largest_allocatable?;
        let point =
            |point: &replay::Point| Some((point.operations, point.largest_allocatable_bytes?));
        Some(Room {
            allocator: row.allocator.clone(),
            heap_bytes: largest.heap_bytes,
            lowest_bytes: largest.lowest_bytes,
            curve: row.curve.iter().filter_map(point).collect(),
        })
    }
}
