//! Files that are no trace get a clear error. Damaged traces give what can be trusted, and say so.

use std::io::Write;

use tracemalloc::input::Trace;
use tracemalloc::{Event, Op};
use tracemalloc_tests::Scenario;
use tracemalloc_trace::block::{FILE_HEADER_LEN, HEADER_LEN, Header, KIND_RECORDS, MAGIC};

/// A real trace with several threads, each of which has written several blocks.
struct Sample {
    scenario: Scenario,
    bytes: Vec<u8>,
    events: Vec<Event>,
    /// The offset of each block.
    blocks: Vec<(usize, Header)>,
}

impl Sample {
    fn new() -> Sample {
        let scenario = Scenario::recorded("tests/programs/damaged/workers.c");
        let bytes = std::fs::read(scenario.path("trace.bin")).unwrap();
        let block_at = |at: usize| Some((at, Header::parse(bytes[at..].first_chunk()?).unwrap()));
        let blocks = std::iter::successors(block_at(FILE_HEADER_LEN), |(at, header)| {
            block_at(at + HEADER_LEN + header.payload_len as usize)
        });
        Sample { blocks: blocks.collect(), events: scenario.events("trace.bin"), bytes, scenario }
    }

    /// Places in and around the first and last blocks and some others, in rising order.
    fn places(&self) -> Vec<usize> {
        let mut rng = fastrand::Rng::with_seed(1);
        let starts = self.blocks[1..].iter().map(|block| block.0);
        let some = starts.clone().step_by(self.blocks.len() / 8).chain(starts.max());
        let mut places: Vec<_> = some.flat_map(|at| [at, at + 9, at + HEADER_LEN]).collect();
        places.extend((0..30).map(|_| rng.usize(self.blocks[1].0..self.bytes.len())));
        places.push(self.bytes.len() - 1);
        places.sort_unstable();
        places
    }

    /// How many events `bytes` give, after checking that they begin the run and admit the damage.
    #[track_caller]
    fn trusted_events(&self, bytes: &[u8]) -> usize {
        let trace = Trace::open(&self.scenario.write("damaged.bin", bytes)).unwrap();
        assert!(!trace.meta.complete());
        assert!(trace.meta.warnings.iter().any(|warning| warning.contains("only the part")));
        // A shorter trace measures the clock's rate less exactly, which can reorder near ties
        // between threads. So each thread is followed on its own.
        let mut threads = std::collections::HashMap::new();
        let (mut count, mut last_time) = (0, 0);
        let check = |event: &Event| {
            let thread = event.thread;
            let whole = self.events.iter().filter(move |other| other.thread == thread);
            let expected = threads.entry(thread).or_insert(whole).next().unwrap();
            assert_eq!(Event { time: expected.time, ..*event }, *expected);
            (count, last_time) = (count + 1, last_time.max(expected.time));
        };
        trace.for_each(check).unwrap();
        let first_missing = threads.values_mut().filter_map(|rest| Some(rest.next()?.time)).min();
        assert!(first_missing.is_none_or(|time| time >= last_time), "one thread ends too soon");
        count
    }
}

#[test]
fn a_file_that_is_no_trace_gets_an_error_with_its_name_and_a_cure() {
    let scenario = Scenario::new();
    let newer = [&MAGIC[..], &[3, 0, 0, 0], &[7; 100]].concat();
    let files: [(&str, &[u8], &str); 8] = [
        ("empty", b"", "empty; record a trace"),
        ("blank", b"\xef\xbb\xbf\r\n \r\n", "no events; record a trace"),
        ("notes.txt", b"Dear reader,\n1 2 3\n", "heaptrack, glibc mtrace, malloc-lab"),
        ("program", b"\x7fELF\x02\x01\x01\0\0\0", "it is a program, not a trace"),
        ("trace.xz", b"\xfd7zXZ\0\0", "xz; unpack it first"),
        ("stub.gz", b"\x1f\x8b\x08", "cut short"),
        ("newer", &newer, "version 3, newer than version 2 which this analyze reads; upgrade"),
        ("stub", &MAGIC[..7], "cut or damaged; record it again"),
    ];
    files.iter().for_each(|(name, bytes, _)| _ = scenario.write(name, bytes));
    let others = [("missing", "no such file"), (".", "a directory"), ("/dev/zero", "not a trace")];
    for (name, cause) in files.map(|(name, _, cause)| (name, cause)).into_iter().chain(others) {
        let finished = scenario.analyze(&["frag", name]).exits_with(2);
        let message = &finished.stderr;
        assert!(message.starts_with(&format!("error: cannot read {name}: ")), "{message}");
        assert!(message.contains(cause) && finished.stdout.is_empty(), "{message}");
    }
}

#[test]
fn damage_to_the_first_block_is_an_error() {
    let sample = Sample::new();
    for at in (0..sample.blocks[1].0).step_by(3) {
        let mut flipped = sample.bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        for bytes in [&flipped, &sample.bytes[..at]] {
            assert!(Trace::open(&sample.scenario.write("damaged.bin", bytes)).is_err(), "{at}");
        }
    }
}

#[test]
fn a_later_cut_keeps_more_and_a_flipped_bit_is_as_good_as_a_cut() {
    let sample = Sample::new();
    let mut counts = Vec::new();
    for at in sample.places() {
        let mut flipped = sample.bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        counts.push(sample.trusted_events(&sample.bytes[..at]));
        assert_eq!(Some(&sample.trusted_events(&flipped)), counts.last(), "at byte {at}");
    }
    assert!(counts.is_sorted(), "{counts:?}");
    assert!(*counts.last().unwrap() > sample.events.len() / 2, "{counts:?}");
}

#[test]
fn a_missing_or_repeated_block_is_noticed() {
    let sample = Sample::new();
    let full_blocks = sample.blocks.windows(2).filter(|pair| pair[0].1.kind == KIND_RECORDS);
    let pair = full_blocks.max_by_key(|pair| (pair[0].1.count, usize::MAX - pair[0].0)).unwrap();
    let (start, end, bytes) = (pair[0].0, pair[1].0, &sample.bytes);
    sample.trusted_events(&[&bytes[..start], &bytes[end..]].concat());
    sample.trusted_events(&[&bytes[..end], &bytes[start..]].concat());
}

#[test]
fn a_cut_compressed_trace_is_a_cut_trace() {
    let sample = Sample::new();
    // Nothing of a zstd block can be read without its end, and a small trace would fit in one.
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    for half in sample.bytes.chunks(sample.bytes.len().div_ceil(2)) {
        encoder.write_all(half).and_then(|()| encoder.flush()).unwrap();
    }
    let packed = encoder.finish().unwrap();
    assert!(sample.trusted_events(&packed[..packed.len() - 20]) < sample.events.len());
}

#[test]
fn commands_warn_and_say_incomplete() {
    let sample = Sample::new();
    sample.scenario.write("cut.bin", &sample.bytes[..sample.bytes.len() - 1]);
    let allocations = sample.events.iter().filter(|event| event.op == Op::Malloc).count();
    assert!(allocations >= 90_000);
    for command in ["frag", "sizes", "sites", "lifetimes"] {
        assert_eq!(sample.scenario.json(&[command, "trace.bin"])["complete"], true);
        let finished = sample.scenario.analyze(&[command, "cut.bin", "--json"]).succeeds();
        let report: serde_json::Value = serde_json::from_str(&finished.stdout).unwrap();
        assert_eq!(report["complete"], false, "{command}");
        assert!(finished.stderr.starts_with("warning: cut.bin: at byte "), "{}", finished.stderr);
    }
}
