//! The rows and columns of each table, as `docs/query.md` describes them.

use std::rc::Rc;

use tracemalloc::Event;
use tracemalloc::heap::Block;
use tracemalloc::input::{Features, Process};
use tracemalloc::measures::sites::Usage;
use tracemalloc::measures::timeline::Point;
use tracemalloc::symbols::Frame;

use super::{Column, Row, Value};

const fn number<R>(
    name: &'static str,
    about: &'static str,
    get: fn(&R) -> Option<u64>,
) -> Column<R> {
    Column::new(name, about, Value::Number(get))
}

const fn text<R>(
    name: &'static str,
    about: &'static str,
    get: fn(&R) -> Option<&str>,
) -> Column<R> {
    Column::new(name, about, Value::Text(get))
}

const fn flag<R>(name: &'static str, about: &'static str, get: fn(&R) -> bool) -> Column<R> {
    Column::new(name, about, Value::Flag(get))
}

fn nonzero(number: u64) -> Option<u64> {
    (number != 0).then_some(number)
}

fn nonempty(text: &str) -> Option<&str> {
    (!text.is_empty()).then_some(text)
}

const ADDRESSES: fn(&Features) -> bool = |has| has.addresses;
const ALLOCATED: fn(&Features) -> bool = |has| has.allocated;
const HEAP_SIZE: fn(&Features) -> bool = |has| has.heap_size;
const LAYOUT: fn(&Features) -> bool = |has| has.addresses && has.heap_size;
const STACKS: fn(&Features) -> bool = |has| has.stacks;
const TIME: fn(&Features) -> bool = |has| has.time;
const TIMING: fn(&Features) -> bool = |has| has.timing;

pub struct BlockRow {
    pub block: Block,
    pub birth_time: u64,
    /// The position of the event that ended it, and that event.
    pub death: Option<(u64, Event)>,
    pub site: Option<Rc<str>>,
    pub pinned_bytes: u64,
}

impl Row for BlockRow {
    const TABLE: &str = "blocks";
    const ABOUT: &str = "each block; a realloc ends one and begins another";
    #[rustfmt::skip]
    const COLUMNS: &[Column<Self>] = &[
        number("birth", "the event that began it", |it: &Self| Some(it.block.born)),
        number("death", "the event that ended it; null if none did", |it: &Self| Some(it.death?.0)),
        number("birth_ns", "the time of its birth", |it: &Self| Some(it.birth_time)).only_if(TIME),
        number("death_ns", "the time of its death", |it: &Self| Some(it.death?.1.time))
            .only_if(TIME),
        number("address", "where it starts", |it: &Self| Some(it.block.address)).only_if(ADDRESSES),
        number("size", "bytes requested", |it: &Self| Some(it.block.requested)),
        number("allocated", "bytes with header and rounding", |it: &Self| Some(it.block.allocated()))
            .only_if(ALLOCATED),
        number("thread", "the thread that allocated it", |it: &Self| Some(it.block.thread.into())),
        number("death_thread", "the thread that ended it",
            |it: &Self| Some(it.death?.1.thread.into())),
        text("site", "the code that allocated it", |it: &Self| it.site.as_deref()).only_if(STACKS),
        number("pinned_bytes", "free bytes that it pins at the moment",
            |it: &Self| Some(it.pinned_bytes)).only_if(LAYOUT),
    ];
}

pub struct EventRow {
    pub position: u64,
    pub event: Event,
    pub freed: Option<u64>,
    pub site: Option<Rc<str>>,
}

impl Row for EventRow {
    const TABLE: &str = "events";
    const ABOUT: &str = "each call that allocates or frees";
    #[rustfmt::skip]
    const COLUMNS: &[Column<Self>] = &[
        number("event", "its place in the trace", |it: &Self| Some(it.position)),
        number("time_ns", "time since the start", |it: &Self| Some(it.event.time)).only_if(TIME),
        number("thread", "the caller, numbered from 1", |it: &Self| Some(it.event.thread.into())),
        text("op", "malloc, calloc, realloc, free, ...", |it: &Self| Some(it.event.op.name())),
        number("address", "the block returned or freed", |it: &Self| nonzero(it.event.address))
            .only_if(ADDRESSES),
        number("old_address", "the block given to realloc",
            |it: &Self| nonzero(it.event.old_address)).only_if(ADDRESSES),
        number("size", "bytes requested; null for a free",
            |it: &Self| it.event.op.is_allocation().then_some(it.event.size)),
        number("allocated", "bytes with header and rounding",
            |it: &Self| it.event.acquired().map(|_| it.event.allocated())).only_if(ALLOCATED),
        number("freed", "the size of the block that it ended", |it: &Self| it.freed),
        number("alignment", "the alignment asked for, if any", |it: &Self| it.event.alignment()),
        flag("failed", "whether it gave no memory", |it: &Self| it.event.failed()),
        number("duration_ns", "time in the call", |it: &Self| Some(it.event.duration.into()))
            .only_if(TIMING),
        text("site", "the code that allocated; null for a free", |it: &Self| it.site.as_deref())
            .only_if(STACKS),
    ];
}

pub struct SiteRow {
    pub site: Option<Rc<str>>,
    pub frame: Rc<Frame>,
    pub usage: Usage,
}

impl Row for SiteRow {
    const TABLE: &str = "sites";
    const ABOUT: &str = "each line of code that allocates";
    #[rustfmt::skip]
    const COLUMNS: &[Column<Self>] = &[
        text("site", "function, file and line; unique in its run", |it: &Self| it.site.as_deref())
            .only_if(STACKS),
        text("function", "its name, or MODULE+OFFSET",
            |it: &Self| it.site.as_ref().map(|_| it.frame.function.as_str())).only_if(STACKS),
        text("file", "the source file", |it: &Self| it.frame.file.as_deref()),
        number("line", "the line in it", |it: &Self| it.frame.line.map(u64::from)),
        text("module", "the program or library", |it: &Self| nonempty(&it.frame.module)),
        number("allocations", "in the whole run", |it: &Self| Some(it.usage.allocations)),
        number("allocated_bytes", "bytes that they requested",
            |it: &Self| Some(it.usage.allocated_bytes)),
        number("temporaries", "those freed before their thread made another",
            |it: &Self| Some(it.usage.temporaries)),
        number("leaked_blocks", "blocks never freed", |it: &Self| Some(it.usage.leaked_blocks)),
        number("leaked_bytes", "their bytes", |it: &Self| Some(it.usage.leaked_bytes)),
        number("live_blocks", "blocks live at the moment", |it: &Self| Some(it.usage.live_blocks)),
        number("live_bytes", "their bytes", |it: &Self| Some(it.usage.live_bytes)),
        number("rounding_bytes", "their headers and rounding",
            |it: &Self| Some(it.usage.rounding_bytes)).only_if(ALLOCATED),
        number("pinned_bytes", "free bytes that they pin", |it: &Self| Some(it.usage.pinned_bytes))
            .only_if(LAYOUT),
    ];
}

pub struct TimelineRow {
    pub position: u64,
    pub point: Point,
    pub marker: Option<Rc<str>>,
}

impl Row for TimelineRow {
    const TABLE: &str = "timeline";
    const ABOUT: &str = "the heap after each call, RSS sample and marker";
    #[rustfmt::skip]
    const COLUMNS: &[Column<Self>] = &[
        number("event", "its place in the trace", |it: &Self| Some(it.position)),
        number("time_ns", "time since the start", |it: &Self| it.point.time_ns).only_if(TIME),
        number("allocated_total", "bytes requested so far",
            |it: &Self| Some(it.point.allocated_total)),
        number("live_allocated", "live bytes with headers and rounding",
            |it: &Self| it.point.live_allocated).only_if(ALLOCATED),
        number("live_requested", "live bytes as requested",
            |it: &Self| Some(it.point.live_requested)),
        number("heap", "the heap's size", |it: &Self| it.point.heap).only_if(HEAP_SIZE),
        number("rss", "the latest sample of resident bytes", |it: &Self| it.point.rss),
        text("marker", "the marker's name, if this is one", |it: &Self| it.marker.as_deref()),
    ];
}

pub struct RunRow {
    pub process: Process,
    pub command: String,
    pub complete: bool,
    pub moment: String,
    pub moment_position: u64,
}

impl Row for RunRow {
    const TABLE: &str = "runs";
    const ABOUT: &str = "each trace";
    #[rustfmt::skip]
    const COLUMNS: &[Column<Self>] = &[
        text("command", "the program and its arguments", |it: &Self| nonempty(&it.command)),
        number("pid", "its process id", |it: &Self| nonzero(it.process.pid)),
        number("started", "seconds since 1970", |it: &Self| nonzero(it.process.started)),
        text("allocator", "glibc, jemalloc, ...", |it: &Self| nonempty(&it.process.allocator)),
        flag("complete", "whether the trace holds the whole run", |it: &Self| it.complete),
        text("moment", "when live and pinned bytes are measured", |it: &Self| Some(&it.moment)),
        number("moment_event", "the last event up to then", |it: &Self| Some(it.moment_position)),
    ];
}
