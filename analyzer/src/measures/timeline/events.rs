//! Single events with what the heap knows of them.

use serde::{Serialize, Serializer};

use crate::heap_state::{Block, Step, Totals};
use crate::input::Metadata;
use crate::{Event, Op};

pub use super::excerpt::Filter;

/// Written in hexadecimal, as text, since JSON readers and spreadsheets round large numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Address(pub u64);

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// What only some kinds of event have.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Detail<'a> {
    Number(i128),
    Text(&'a str),
    Flag(bool),
}

/// One event. A field that does not apply, or that the trace lacks, is `None`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Entry<'a> {
    /// Counts events of all kinds, from 1.
    pub index: u64,
    pub time_ns: Option<u64>,
    pub start_ns: Option<u64>,
    pub end_ns: Option<u64>,
    pub thread: u32,
    pub op: &'static str,
    pub address: Option<Address>,
    /// For a free, this and the next three describe the block that it ends.
    pub size: Option<u64>,
    pub allocated: Option<u64>,
    pub pool: Option<u16>,
    pub stack: Option<u32>,
    pub old_address: Option<Address>,
    pub alignment: Option<u64>,
    pub failed: bool,
    /// After the event.
    pub heap: Option<u64>,
    #[serde(flatten, serialize_with = "as_map")]
    pub details: Vec<(&'static str, Detail<'a>)>,
}

fn as_map<S: Serializer>(pairs: &[(&str, Detail)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().copied())
}

impl<'a> Entry<'a> {
    /// `step` and `totals` are the heap's, once it has applied the event.
    pub fn new(event: &Event, step: &Step, totals: &Totals, meta: &'a Metadata) -> Entry<'a> {
        let (op, has) = (event.op, &meta.has);
        let freed: Option<Block> = step.ended.map(|(_, block)| block).filter(|_| op == Op::Free);
        let (is_request, is_ranged) = (op.is_allocation() || op == Op::Inherited, is_ranged(op));
        let begun = event.acquired().map(|_| (event.allocated(), event.pool));
        let placed = begun.or(freed.map(|block| (block.allocated(), block.pool)));
        let stack = is_request.then_some(event.stack).or(freed.map(|block| block.stack));
        // A free is stamped as it starts, and an allocation as it ends.
        let span = (has.timing && op.is_call()).then(|| match op {
            Op::Free => (event.time, event.time.saturating_add(event.duration.into())),
            _ => (event.time.saturating_sub(event.duration.into()), event.time),
        });
        Entry {
            index: totals.position,
            time_ns: has.time.then_some(event.time),
            start_ns: span.map(|(start, _)| start),
            end_ns: span.map(|(_, end)| end),
            thread: event.thread,
            op: op.name(),
            address: (is_request || is_ranged || op == Op::Free).then_some(Address(event.address)),
            size: (is_request || is_ranged).then_some(event.size).or(freed.map(|b| b.requested)),
            allocated: placed.map(|(allocated, _)| allocated).filter(|_| has.allocated),
            pool: placed.map(|(_, pool)| pool).or((op == Op::HeapChange).then_some(event.pool)),
            stack: stack.filter(|_| has.stacks),
            old_address: (op == Op::Realloc).then_some(Address(event.old_address)),
            alignment: event.alignment(),
            failed: event.failed(),
            heap: has.heap_size.then(|| totals.heap()),
            details: details(event, step, totals, meta),
        }
    }
}

/// Whether the event's address and size are those of a mapping or an access.
pub(super) fn is_ranged(op: Op) -> bool {
    op.is_access()
        || matches!(op, Op::Mmap | Op::Munmap | Op::RemapFrom | Op::RemapTo | Op::Lock | Op::Unlock)
}

fn details<'a>(
    event: &Event,
    step: &Step,
    totals: &Totals,
    meta: &'a Metadata,
) -> Vec<(&'static str, Detail<'a>)> {
    let number = |value: u64| Detail::Number(value.into());
    let signed = |value: u64| Detail::Number((value as i64).into());
    let Event { address, size, .. } = *event;
    match (event.op, totals.rss) {
        _ if event.released().is_some() && step.ended.is_none() => {
            vec![("unmatched", Detail::Flag(true))]
        }
        (Op::Trim, _) => vec![("pad", number(size)), ("result", signed(address))],
        (Op::Mallopt, _) => vec![("parameter", signed(address)), ("value", signed(size))],
        (Op::Mmap, _) => vec![("accessible", Detail::Flag(event.pool == 0))],
        (Op::HeapChange, _) => vec![("change", signed(size))],
        (Op::HeapFull, _) => vec![("free", number(size)), ("largest_hole", number(address))],
        (Op::Rss, Some(rss)) => vec![
            ("rss", number(rss.total)),
            ("anonymous", number(rss.anonymous)),
            ("tracer", number(rss.tracer)),
        ],
        (Op::RssPeak, _) => vec![("peak_with_tracer", number(address))],
        (Op::ThreadStart, _) => vec![("tid", number(address))],
        (Op::Marker, _) => match meta.markers.get(&address) {
            Some(name) => vec![("name", Detail::Text(name))],
            None => vec![("id", number(address))],
        },
        _ => Vec::new(),
    }
}
