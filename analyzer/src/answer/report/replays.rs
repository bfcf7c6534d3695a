//! The replays that `--with` asks for.

use anyhow::{Result, ensure};
use serde::Serialize;

use crate::answer::verdict::{self, sentences};
use crate::input::Trace;
use crate::replay::{self, ALL_EMBEDDED, Options, Row, Status};

const MAX_ALLOCATORS: usize = 12;

#[derive(Debug, Clone, Serialize)]
pub struct Replays {
    #[serde(flatten)]
    pub report: replay::Report,
    /// The verdict in words, and any text to paste.
    pub advice: Option<(String, Option<String>)>,
    /// For the embedded heaps.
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

/// Heaps without a limit are replayed again with one: the largest size that any of them reached.
pub fn replay(trace: &Trace, names: &[String], options: &Options) -> Result<Replays> {
    let groups = names.iter().filter(|name| name.trim() == ALL_EMBEDDED).count();
    ensure!(
        names.len() <= MAX_ALLOCATORS && groups <= 1,
        "a report has room for --with {MAX_ALLOCATORS} times, and for `{ALL_EMBEDDED}` once; compare more with `analyze replay`"
    );
    let report = verdict::replay(trace, names, options)?;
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
