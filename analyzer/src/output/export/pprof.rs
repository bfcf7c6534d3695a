//! pprof's gzipped `profile.proto`, with a sample type for every key that the trace can tell.

use std::io::{self, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use foldhash::HashMap;
use prost::Message;

use crate::input::Metadata;
use crate::measures::sites::{Key, StackTotals, Usage};
use crate::symbols::{Frame, Symbols};

/// Go's names where it has the measure, so that pprof's `-inuse_space` and the like work.
const SAMPLE_TYPES: [(&str, Key, Unit); 8] = [
    ("alloc_objects", Key::Count, Unit::Count),
    ("alloc_space", Key::Bytes, Unit::Bytes),
    ("inuse_objects", Key::Live, Unit::Count),
    ("inuse_space", Key::Live, Unit::Bytes),
    ("pinned_space", Key::Pinned, Unit::Bytes),
    ("rounding_space", Key::Rounding, Unit::Bytes),
    ("leaked_space", Key::Leaked, Unit::Bytes),
    ("temporary_objects", Key::Temporary, Unit::Count),
];

#[derive(Clone, Copy, PartialEq)]
enum Unit {
    Count,
    Bytes,
}

/// `key` chooses the type that pprof shows first.
pub fn write(
    out: &mut dyn Write,
    totals: &StackTotals,
    symbols: &Symbols,
    meta: &Metadata,
    key: Key,
) -> io::Result<()> {
    let mut builder = Builder::default();
    builder.text("");
    let types: Vec<_> = SAMPLE_TYPES.iter().filter(|(_, key, _)| key.is_known(meta)).collect();
    for &&(name, measured, unit) in &types {
        let name = builder.text(name);
        let unit = builder.text(if unit == Unit::Count { "count" } else { "bytes" });
        builder.profile.sample_types.push(ValueType { name, unit });
        if measured == key {
            builder.profile.default_sample_type = name;
        }
    }
    // A single mapping with `has_functions` set stops pprof from looking for the binary.
    let file = builder.text(&meta.process.executable);
    builder.profile.mappings.push(Mapping { id: 1, file, has_functions: true });
    builder.profile.time_nanos = signed(meta.process.started.saturating_mul(1_000_000_000));
    for (stack, usage) in totals.stacks() {
        let frames = symbols.frames_from_site(stack);
        let locations = frames.iter().map(|frame| builder.location(frame)).collect();
        let values = types.iter().map(|&&(_, key, unit)| value(usage, key, unit)).collect();
        builder.profile.samples.push(Sample { locations, values });
    }
    let mut gzip = GzEncoder::new(out, Compression::default());
    gzip.write_all(&builder.profile.encode_to_vec())?;
    gzip.try_finish()
}

fn value(usage: &Usage, key: Key, unit: Unit) -> i64 {
    signed(if unit == Unit::Count { usage.count(key) } else { usage.bytes(key) })
}

fn signed(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

#[derive(Default)]
struct Builder {
    profile: Profile,
    strings: HashMap<String, i64>,
    functions: HashMap<(i64, i64), u64>,
    locations: HashMap<u32, u64>,
}

impl Builder {
    fn text(&mut self, text: &str) -> i64 {
        *self.strings.entry(text.into()).or_insert_with(|| {
            self.profile.strings.push(text.into());
            self.profile.strings.len() as i64 - 1
        })
    }

    fn location(&mut self, frame: &Frame) -> u64 {
        if let Some(&id) = self.locations.get(&frame.id) {
            return id;
        }
        let (name, file) =
            (self.text(&frame.function), self.text(frame.file.as_deref().unwrap_or("")));
        let Profile { functions, locations, .. } = &mut self.profile;
        let function = *self.functions.entry((name, file)).or_insert_with(|| {
            functions.push(Function { id: functions.len() as u64 + 1, name, file });
            functions.len() as u64
        });
        let (id, line) = (locations.len() as u64 + 1, frame.line.unwrap_or(0).into());
        locations.push(Location { id, mapping: 1, lines: vec![Line { function, line }] });
        self.locations.insert(frame.id, id);
        id
    }
}

/// The fields that we write. Text is an index into `strings`, and ids start at 1.
#[derive(Message)]
struct Profile {
    #[prost(message, repeated, tag = "1")]
    sample_types: Vec<ValueType>,
    #[prost(message, repeated, tag = "2")]
    samples: Vec<Sample>,
    #[prost(message, repeated, tag = "3")]
    mappings: Vec<Mapping>,
    #[prost(message, repeated, tag = "4")]
    locations: Vec<Location>,
    #[prost(message, repeated, tag = "5")]
    functions: Vec<Function>,
    #[prost(string, repeated, tag = "6")]
    strings: Vec<String>,
    #[prost(int64, tag = "9")]
    time_nanos: i64,
    #[prost(int64, tag = "14")]
    default_sample_type: i64,
}

#[derive(Message)]
struct ValueType {
    #[prost(int64, tag = "1")]
    name: i64,
    #[prost(int64, tag = "2")]
    unit: i64,
}

#[derive(Message)]
struct Sample {
    #[prost(uint64, repeated, tag = "1")]
    locations: Vec<u64>,
    #[prost(int64, repeated, tag = "2")]
    values: Vec<i64>,
}

#[derive(Message)]
struct Mapping {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(int64, tag = "5")]
    file: i64,
    #[prost(bool, tag = "7")]
    has_functions: bool,
}

#[derive(Message)]
struct Location {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(uint64, tag = "2")]
    mapping: u64,
    #[prost(message, repeated, tag = "4")]
    lines: Vec<Line>,
}

#[derive(Message)]
struct Line {
    #[prost(uint64, tag = "1")]
    function: u64,
    #[prost(int64, tag = "2")]
    line: i64,
}

#[derive(Message)]
struct Function {
    #[prost(uint64, tag = "1")]
    id: u64,
    #[prost(int64, tag = "2")]
    name: i64,
    #[prost(int64, tag = "4")]
    file: i64,
}
