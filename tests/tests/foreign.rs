//! Other tools' formats, against those tools where they can be installed.

use std::io::Write;

use tracemalloc::heap::HeapState;
use tracemalloc::input::Trace;
use tracemalloc::symbols::{Options, Symbols};
use tracemalloc::{Event, Op};
use tracemalloc_tests::{Scenario, analyze_path, source};

const LOGGED: &str = "tests/programs/foreign/logged.c";

const REP: &str = "20000\n3\n7\n1\na 0 512\na 1 128\nr 0 640\nf 1\nf -1\na 2 8\nf 0\n";
const MTRACE: &str = "= Start\n\
    @ /my app:(_Z4makei+1a)[0x11ca] + 0x5000 0x64\n\
    @ [0x7f0000001000] < 0x5000\n\
    @ [0x7f0000001000] > 0x6000 0x200\n\
    + 0x5000 0\n\
    @ /my app:[0x1206] - 0x6000\n\
    = End\n";
const MEMTRACE: &str = "==7== A banner\n>>> N 1000 64\n>>> S 1060 4\n>>> L 1064 4\n\
    >>> N 2000 8\n>>> M 2000 8\n>>> F 1000 0\n>>> L 1000 4\n";
const OPS: &str = "0 N 1000 64\n0 S 1060 4\n1 N 2000 8\n1 L 2004 4\n0 F 1000 0\n";
const RAW_2: &str = "v 10200 2\nx /no/app\nX app -v\nI 1000 100\nm -\nm x 5000 0 2000\n\
    t 5100 0\nt 5200 1\n+ 40 2 a000\nc a\n+ 10 1 b000\n- a000\nc 14\nR 10\n";
const INTERPRETED_2: &str = "v 10200 2\nX app -v\nI 1000 100\ns /no/app\ns main\ns app.cpp\n\
    s make(int, int)\ni 5100 1 2 3 9\nt 1 0\ni 5200 1 4 3 1b 2 3 a\nt 2 1\na 40 2\n+ 0\nc a\n\
    a 10 1\n+ 1\n- 0\nc 14\nR 10\n";
const SAMPLES: [&str; 6] = [REP, MTRACE, MEMTRACE, OPS, RAW_2, INTERPRETED_2];

fn open(contents: impl AsRef<[u8]>) -> Result<Trace, String> {
    let scenario = Scenario::new();
    Trace::open(&scenario.write("input", contents)).map_err(|error| format!("{error:#}"))
}

fn events(trace: &Trace) -> Vec<Event> {
    let mut events = Vec::new();
    trace.for_each(|event| events.push(*event)).unwrap();
    events
}

/// Allocations, peak live bytes and final live bytes.
fn totals(trace: &Trace) -> [u64; 3] {
    let (mut heap, mut peak) = (HeapState::new(&trace.meta), 0);
    for event in events(trace) {
        heap.apply(&event);
        peak = peak.max(heap.totals().live_requested);
    }
    [heap.totals().allocations, peak, heap.totals().live_requested]
}

/// The function and line of each frame of the first block of `size` bytes.
fn stack_of(trace: &Trace, size: u64) -> Vec<(String, Option<u32>)> {
    let stack = events(trace).iter().find(|event| event.size == size).unwrap().stack;
    let frames = Symbols::new(&trace.meta.stacks, &Options::default()).frames(stack);
    frames.iter().map(|frame| (frame.function.clone(), frame.line)).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    zstd::encode_all(bytes, 1).unwrap()
}

#[test]
fn each_format_gives_its_totals_and_claims_only_what_it_has() {
    let expected = [
        ("malloc-lab", [4, 768, 8], [false, false, false, false]),
        ("mtrace", [3, 512, 0], [true, false, true, false]),
        ("memtrace", [2, 72, 8], [true, false, false, true]),
        ("ops", [2, 72, 8], [true, false, false, true]),
        ("heaptrack", [2, 80, 16], [true, true, true, false]),
        ("heaptrack", [2, 80, 16], [false, true, true, false]),
    ];
    for (sample, expected) in SAMPLES.iter().zip(expected) {
        let trace = open(sample).unwrap();
        let (meta, has) = (&trace.meta, trace.meta.has);
        let features = [has.addresses, has.time, has.stacks, has.accesses];
        assert_eq!((&*meta.process.format, totals(&trace), features), expected);
        assert!(meta.complete() && meta.warnings.is_empty() && !has.heap_size && !has.allocated);
    }
}

#[test]
fn neither_encoding_nor_spacing_nor_compression_makes_a_difference() {
    for sample in SAMPLES {
        let windows = format!("\u{feff}{}", sample.replace('\n', "\r\n"));
        let (first, second) = sample.as_bytes().split_at(20);
        let variants = [
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            gzip(windows.as_bytes()),
            windows.into_bytes(),
            sample.replace('\n', "\r").into_bytes(),
            format!("\n \n{}", sample.replace('\n', " \t\n\n  ")).into_bytes(),
            sample.replace(' ', " \t ").into_bytes(),
            sample.trim_end().into(),
            [gzip(first), gzip(second)].concat(),
            [zstd(first), zstd(second)].concat(),
        ];
        for variant in variants {
            let trace = open(&variant).unwrap();
            assert_eq!(events(&trace), events(&open(sample).unwrap()), "{variant:?}");
            assert!(trace.meta.complete(), "{variant:?}");
        }
    }
}

#[test]
fn a_bad_line_is_named_by_number() {
    for sample in SAMPLES {
        let mut lines: Vec<&str> = sample.lines().collect();
        lines.splice(4..4, ["", "what is this"]);
        let error = open(lines.join("\r\n")).err().unwrap();
        assert!(error.contains("line 6 ") && error.contains("`what is this`"), "{error}");
    }
    for (text, cause) in [
        ("1\n1\na 0 -5\nf 0\n", "line 3 of this malloc-lab file, `a 0 -5`: the size must be"),
        ("1\n1\n1\na 0 5\n", "two or four numbers"),
        ("1\n1\na 0 999999999999999999\n", "no machine gives"),
        ("= Start\n> 0x10 0x10\n", "`<` line and then"),
        ("v 10900 4\n", "format version 4"),
        ("v 10400 3\na 10 0\n+ 1\n", "defines allocation 1"),
        ("v 10400 3\nm 1 -\nt 10 1\n", "defines stack 1"),
        (&format!("0 N 1 1\n{}", "7".repeat(2 << 20)), "line 2 is longer than"),
    ] {
        let error = open(text).err().unwrap();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_log_cut_inside_any_line_gives_a_prefix_and_a_warning() {
    for (sample, first_event) in [(REP, "a 1"), (MTRACE, "@"), (RAW_2, "+"), (INTERPRETED_2, "+")] {
        let whole = events(&open(sample).unwrap());
        let last_line = sample.trim_end().rfind('\n').unwrap();
        for len in sample.find(first_event).unwrap()..last_line {
            let trace = open(&sample[..len]).unwrap();
            assert!(whole.starts_with(&events(&trace)), "{}", &sample[..len]);
            if !sample[..len].ends_with('\n') {
                assert!(!trace.meta.complete() && trace.meta.warnings.len() == 1);
            }
        }
    }
    assert!(!open("2\n2\na 0 8\n").unwrap().meta.complete());
    assert!(!open("0 N 16 8\n1 N 3").unwrap().meta.complete());
    assert!(!open("v 10400 3\na 10 0\n+ 0\n").unwrap().meta.complete());
}

#[test]
fn cut_compression_gives_a_prefix_and_a_bad_checksum_an_error() {
    let text: String = (1..60_000u64).map(|id| format!("{id} N {} {id}\n", id << 20)).collect();
    let whole = events(&open(&text).unwrap());
    for packed in [gzip(text.as_bytes()), zstd(text.as_bytes())] {
        let trace = open(&packed[..packed.len() / 2]).unwrap();
        let prefix = events(&trace);
        assert!(prefix.len() > 10_000 && whole.starts_with(&prefix));
        assert!(!trace.meta.complete() && trace.meta.warnings[0].contains("cut short"));
    }
    let mut packed = gzip(text.as_bytes());
    *packed.iter_mut().nth_back(5).unwrap() ^= 1;
    assert!(open(packed).err().unwrap().contains("does not decompress"));
}

#[test]
fn rep_requests_mean_what_they_do_in_the_labs_driver() {
    let trace = open("3 7\nr 0 10\nr 0 0\nf 0\na 1 5\na 1 6\nf 1\nf 2\n").unwrap();
    let mut heap = HeapState::new(&trace.meta);
    trace.for_each(|event| _ = heap.apply(event)).unwrap();
    let totals = heap.totals();
    assert_eq!([totals.allocations, totals.live_requested, totals.unmatched_frees], [3, 5, 1]);
}

#[test]
fn accesses_and_locks_name_the_start_of_their_block() {
    let summary = |text| -> Vec<_> {
        events(&open(text).unwrap()).iter().map(|event| (event.op, event.address)).collect()
    };
    let (first, second) = ((Op::Malloc, 1000), (Op::Malloc, 2000));
    let with = |access| [first, (Op::Store, 1000), second, (access, 2000), (Op::Free, 1000)];
    assert_eq!(summary(MEMTRACE), with(Op::Modify));
    assert_eq!(summary(OPS), with(Op::Load));

    let locked = "0 N 0 64\n1 N 0 8\n0 L 0 0\n0 U 0 0\n0 F 0 64\n";
    let [(_, block), (_, other), ref rest @ ..] = summary(locked)[..] else { panic!() };
    assert_eq!(rest, [Op::Lock, Op::Unlock, Op::Free].map(|op| (op, block)));
    assert!(block != other && !open(locked).unwrap().meta.has.addresses);
}

#[test]
fn stacks_are_named_from_the_file_when_the_program_is_gone() {
    let unnamed = [("app+0x200".into(), None), ("app+0x100".into(), None)];
    assert_eq!(stack_of(&open(RAW_2).unwrap(), 64), unnamed);
    let named = [("make", 27), ("main", 10), ("main", 9)].map(|it| (it.0.into(), Some(it.1)));
    assert_eq!(stack_of(&open(INTERPRETED_2).unwrap(), 64), named);
    assert_eq!(stack_of(&open(MTRACE).unwrap(), 100), [("make".into(), None)]);
}

/// Returns the name of the file that it leaves, which starts with `name`.
fn heaptrack(scenario: &Scenario, name: &str, options: &[&str], command: &[&str]) -> String {
    scenario.run("heaptrack").args(options).args(["-o", name]).args(command).succeeds();
    scenario.files(name).remove(0)
}

#[test]
fn heaptrack_totals_equal_heaptrack_prints() {
    let scenario = Scenario::new();
    let script = "my %h;\n$h{$_} = 'x' x ($_ % 300) for 1..20000;\ndelete $h{$_ * 2} for 1..9000;";
    let raw = heaptrack(&scenario, "run", &["--raw"], &["perl", "-e", script]);
    let interpret = "zstd -dcf \"$0\" | /usr/lib/heaptrack/libexec/heaptrack_interpret > text";
    scenario.run("sh").args(["-c", interpret, &raw]).succeeds();
    // Its summary is rounded, but its flame graphs are exact.
    let sum = |cost: &str| -> u64 {
        let options = ["--disable-builtin-suppressions", "-F", "folded", "--flamegraph-cost-type"];
        scenario.run("heaptrack_print").args(["-f", "text"]).args(options).arg(cost).succeeds();
        let folded = std::fs::read_to_string(scenario.path("folded")).unwrap();
        folded.lines().map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    };
    let expected = ["allocations", "peak", "leaked"].map(sum);
    assert!(expected[0] > 20_000);
    for name in [&raw, "text"] {
        let trace = scenario.trace(name);
        assert_eq!(totals(&trace), expected, "{name}");
        assert!(trace.meta.complete(), "{name}: {:?}", trace.meta.warnings);
    }
}

fn with_mtrace_log(flags: &[&str]) -> Scenario {
    let scenario = Scenario::new();
    scenario.compile(LOGGED, flags);
    let run = scenario.run("./logged").env("MALLOC_TRACE", "log");
    run.env("LD_PRELOAD", "libc_malloc_debug.so.0").succeeds();
    scenario
}

#[test]
fn a_real_mtrace_log_holds_the_programs_calls() {
    let trace = with_mtrace_log(&[]).trace("log");
    assert_eq!(totals(&trace), [6, 830, 310]);
    assert_eq!(events(&trace).iter().filter(|event| event.failed()).count(), 2);
}

#[test]
fn real_logs_name_the_line_of_the_call() {
    let program = std::fs::read_to_string(source(LOGGED)).unwrap();
    let line = program.lines().position(|line| line.contains("malloc(300)")).unwrap() as u32 + 1;
    for flags in [&[][..], &["-no-pie"]] {
        let scenario = with_mtrace_log(flags);
        let raw = heaptrack(&scenario, "raw", &["--raw"], &["./logged"]);
        let interpreted = heaptrack(&scenario, "named", &[], &["./logged"]);
        for name in ["log", &raw, &interpreted] {
            let site = &stack_of(&scenario.trace(name), 300)[0];
            assert_eq!(site, &("keep_a_buffer".into(), Some(line)), "{name} {flags:?}");
        }
    }
}

#[test]
fn our_own_format_is_read_compressed_and_through_a_pipe() {
    let scenario = Scenario::recorded(LOGGED);
    let bytes = std::fs::read(scenario.path("trace.bin")).unwrap();
    for packed in [gzip(&bytes), zstd(&bytes)] {
        let trace = open(packed).unwrap();
        assert!(trace.meta.complete());
        assert_eq!(events(&trace), scenario.events("trace.bin"));
    }
    scenario.write("requests.gz", gzip(REP.as_bytes()));
    for name in ["trace.bin", "requests.gz"] {
        let script = "cat \"$1\" | \"$0\" sizes --json /dev/stdin";
        let piped = scenario.run("sh").args(["-c", script]).arg(analyze_path()).arg(name);
        let piped: serde_json::Value = serde_json::from_str(&piped.succeeds().stdout).unwrap();
        assert_eq!(piped["sizes"], scenario.json(&["sizes", name])["sizes"]);
    }
}
