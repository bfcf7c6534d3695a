//! Looks through the run's other traces for a process with a larger heap than the one being shown.
//!
//! A build leaves thousands of traces, and some are huge. So the largest files come first, each is
//! read only so far, and the search stops when its budget is spent.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::heap_state::{HeapState, is_settled};
use crate::input::native::{is_same_run, traces_beside};
use crate::input::{Process, Trace};

const MAX_TRACES: usize = 200;
const MAX_EVENTS: u64 = 8_000_000;
const MAX_EVENTS_EACH: u64 = MAX_EVENTS / 4;
/// The budget for the files' sizes, since opening a trace checksums the whole file.
const MAX_FILE_BYTES: u64 = 256 << 20;
/// Opening a forked child's trace also reads its ancestors' events. This estimates their number
/// from the files' sizes.
const BYTES_PER_EVENT: u64 = 2;
/// The budget for finding ancestors, which looks at every file of the run for each forked child.
const MAX_FILES_LOOKED_AT: usize = 5_000;
const MAX_LISTED: usize = 3;

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Relative {
    pub path: String,
    pub executable: String,
    pub peak_heap_bytes: u64,
    /// If false, `peak_heap_bytes` covers only the part of the trace that was read.
    pub read_to_end: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Family {
    pub count: usize,
    /// How many of them were found to have a larger heap, and the largest few.
    pub larger_count: usize,
    pub larger: Vec<Relative>,
    /// How many others were not read to their end, and the largest file among them.
    pub unread_count: usize,
    pub largest_unread: Option<String>,
}

pub fn survey(trace: &Trace, peak_heap_bytes: u64) -> Family {
    let ours = &trace.meta.process;
    if ours.run == 0 {
        return Family::default();
    }
    let sized = |(path, process): (PathBuf, Process)| {
        (path.metadata().map_or(0, |file| file.len()), path, process)
    };
    let run = traces_beside(&trace.path).filter(|(_, process)| process.run == ours.run);
    let mut run: Vec<_> = run.map(sized).collect();
    run.sort_by(|one, other| (other.0, &one.1).cmp(&(one.0, &other.1)));
    let by_id: HashMap<u64, _> = run.iter().map(|entry| (entry.2.id, entry)).collect();

    let mut family = Family::default();
    let (mut traces_left, mut events_left, mut bytes_left) =
        (MAX_TRACES, MAX_EVENTS, MAX_FILE_BYTES);
    let mut looks_left = MAX_FILES_LOOKED_AT;
    for (len, path, process) in run.iter().filter(|entry| is_same_run(ours, &entry.2)) {
        let parent = |process: &Process| by_id.get(&process.forked_from?.0).copied();
        let ancestors = std::iter::successors(parent(process), |entry| parent(&entry.2));
        let ancestors = ancestors.take(crate::input::native::MAX_GENERATIONS as usize);
        let looks = process.forked_from.map_or(0, |_| run.len());
        let inherited: u64 = ancestors.map(|entry| entry.0 / BYTES_PER_EVENT).sum();
        let mut reading = Reading::default();
        if traces_left > 0 && *len <= bytes_left && inherited < events_left && looks <= looks_left {
            looks_left -= looks;
            reading = read(path, MAX_EVENTS_EACH.min(events_left - inherited));
            events_left = events_left.saturating_sub(inherited + reading.events);
            (traces_left, bytes_left) = (traces_left - 1, bytes_left - len);
        }
        let Reading { peak_heap_bytes: peak, read_to_end, .. } = reading;
        let path = path.to_string_lossy().into_owned();
        family.count += 1;
        if peak > peak_heap_bytes {
            let executable = process.executable.clone();
            family.larger.push(Relative { path, executable, peak_heap_bytes: peak, read_to_end });
        } else if !read_to_end {
            family.unread_count += 1;
            family.largest_unread.get_or_insert(path);
        }
    }
    family.larger_count = family.larger.len();
    family.larger.sort_by_key(|relative| Reverse(relative.peak_heap_bytes));
    family.larger.truncate(MAX_LISTED);
    family
}

#[derive(Default)]
struct Reading {
    peak_heap_bytes: u64,
    events: u64,
    read_to_end: bool,
}

fn read(path: &Path, max_events: u64) -> Reading {
    let Ok(trace) = Trace::open_any(path) else { return Reading::default() };
    let (mut heap, mut peak_heap_bytes) = (HeapState::new(&trace.meta), 0);
    let outcome = trace.read(|batch| {
        for event in batch {
            heap.apply(event);
            if is_settled(event) {
                peak_heap_bytes = peak_heap_bytes.max(heap.totals().heap());
            }
        }
        let spent = heap.totals().position >= max_events;
        if spent { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let events = heap.totals().position;
    Reading { peak_heap_bytes, events, read_to_end: outcome.is_ok() && events < max_events }
}
