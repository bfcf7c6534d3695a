//! `analyze replay` against what programs really reach, and against allocators that misbehave.

use serde_json::Value;
use tracemalloc::heap::HeapState;
use tracemalloc::input::Trace;
use tracemalloc::measures::fragmentation::Tracker;
use tracemalloc::{Event, Op, replay};
use tracemalloc_tests::Scenario;
use tracemalloc_trace::Writer;

const MIB: u64 = 1 << 20;

/// Each allocator, and the variable that gives it to a real program.
const ALLOCATORS: [(&str, &str, &str); 9] = [
    ("glibc", "UNUSED", ""),
    ("glibc:arena_max=1", "GLIBC_TUNABLES", "glibc.malloc.arena_max=1"),
    ("glibc:mmap_threshold=128K", "GLIBC_TUNABLES", "glibc.malloc.mmap_threshold=131072"),
    ("glibc:trim_threshold=1M", "GLIBC_TUNABLES", "glibc.malloc.trim_threshold=1048576"),
    ("glibc:top_pad=16M", "GLIBC_TUNABLES", "glibc.malloc.top_pad=16777216"),
    ("glibc:tcache_count=0", "GLIBC_TUNABLES", "glibc.malloc.tcache_count=0"),
    ("jemalloc", "LD_PRELOAD", "libjemalloc.so.2"),
    ("tcmalloc", "LD_PRELOAD", "libtcmalloc_minimal.so.4"),
    ("mimalloc", "LD_PRELOAD", "libmimalloc.so.2"),
];

fn replay_with(scenario: &Scenario, names: &[&str], flags: &[&str]) -> Value {
    let with: Vec<&str> = names.iter().flat_map(|name| ["--with", name]).collect();
    scenario.json(&[&["replay"], with.as_slice(), flags].concat())
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// Checks every prediction for a case, and returns the report of a replay with no `--with`.
fn check_case(case: &str) -> Value {
    let scenario = Scenario::recorded(&format!("tests/cases/{case}.c"));
    let errors = |row: &Value, variable, value| {
        let printed = scenario.run(scenario.path(case)).env(variable, value).succeeds().stdout;
        let real = printed.split(['=', ' ', '\n']).filter_map(|word| word.parse::<u64>().ok());
        let pairs =
            ["final_rss_bytes", "peak_rss_bytes"].into_iter().zip(real.map(|kib| kib << 10));
        let pairs: Vec<_> = pairs.map(|(key, real)| (key, number(&row[key]), real)).collect();
        assert_eq!(pairs.len(), 2, "{printed}");
        pairs.into_iter().find(|(_, told, real)| told.abs_diff(*real) > (real / 10).max(3 * MIB))
    };
    let report = replay_with(&scenario, &ALLOCATORS.map(|allocator| allocator.0), &[]);
    for (index, (name, variable, value)) in ALLOCATORS.into_iter().enumerate() {
        let mut error = errors(&report["results"][index], variable, value);
        // These two purge by the clock, so a run that was held up can differ.
        for _ in 0..2 {
            if error.is_some() && matches!(name, "jemalloc" | "mimalloc") {
                error =
                    errors(&replay_with(&scenario, &[name], &[])["results"][0], variable, value);
            }
        }
        assert_eq!(error, None, "{case} on {name}: predicted and real");
    }
    let (recorded, replayed) = (&report["recorded"], &report["results"][0]);
    for key in ["peak_heap_bytes", "final_heap_bytes"] {
        assert!(number(&recorded[key]).abs_diff(number(&replayed[key])) <= 256 << 10, "{key}");
    }
    assert_eq!(report["warnings"], serde_json::json!([]));
    replay_with(&scenario, &[], &[])
}

#[test]
fn survivors_are_predicted_and_no_allocator_helps() {
    let verdict = &check_case("survivors")["verdict"];
    assert_eq!(verdict["kind"], "no_allocator_helps");
    assert_eq!(verdict["by"], "pinned");
    assert_eq!(verdict["site"]["function"], "remember_key");
}

#[test]
fn threshold_is_predicted_and_cured() {
    let report = check_case("threshold");
    assert_eq!(report["verdict"]["setting"], "MALLOC_MMAP_THRESHOLD_=131072");
    let rows = report["results"].as_array().unwrap();
    let trimmed = rows.iter().find(|row| row["allocator"] == "glibc:trim=1s").unwrap();
    assert!(number(&trimmed["final_rss_bytes"]) < 3 * MIB);
}

#[test]
fn arenas_are_predicted_and_cured() {
    assert_eq!(check_case("arenas")["verdict"]["setting"], "MALLOC_ARENA_MAX=1");
}

#[test]
fn aligned_is_predicted_and_cured() {
    let verdict = &check_case("aligned")["verdict"];
    assert_eq!(verdict["kind"], "switch");
    assert!(number(&verdict["after"]["final_rss_bytes"]) < 5 * MIB);
}

#[test]
fn a_tuned_run_is_judged_against_its_own_settings() {
    let scenario = Scenario::new();
    let program = scenario.compile("tests/cases/threshold.c", &[]);
    scenario.run(program).traced().env("MALLOC_MMAP_THRESHOLD_", "131072").succeeds();
    let report = replay_with(&scenario, &["glibc"], &[]);
    assert_eq!(report["baseline"]["allocator"], "glibc (as recorded)");
    assert!(number(&report["baseline"]["final_rss_bytes"]) < 3 * MIB);
    assert!(number(&report["results"][0]["final_rss_bytes"]) > 80 * MIB);
    assert_eq!(report["verdict"]["kind"], "no_allocator_helps");
}

#[test]
fn a_run_on_an_embedded_heap_is_predicted_and_gets_a_verdict() {
    let scenario = Scenario::new();
    let program = scenario.compile("tests/cases/threshold.c", &[]);
    scenario.run(program).traced().env("TRACEMALLOC_HEAP", "first-fit").succeeds();
    let report = replay_with(&scenario, &["first-fit", "glibc:mmap_threshold=128K"], &[]);
    for key in ["peak_rss_bytes", "final_rss_bytes"] {
        let [real, told] = [&report["recorded"], &report["results"][0]].map(|it| number(&it[key]));
        assert!(real.abs_diff(told) < 3 * MIB, "{key}: {told}, not {real}");
    }
    assert_eq!(report["verdict"]["allocator"], "glibc:mmap_threshold=128K");
}

fn scenario_of(events: impl IntoIterator<Item = Event>) -> Scenario {
    let mut writer = Writer::new(Vec::new()).unwrap();
    writer.note("process", |note| _ = note.text("has", "time")).unwrap();
    events.into_iter().for_each(|event| writer.event(&event).unwrap());
    let scenario = Scenario::new();
    scenario.write("trace.bin", writer.finish().unwrap());
    scenario
}

fn by(thread: u32, op: Op, address: u64, size: u64) -> Event {
    Event { thread, ..Event::new(op, address, size) }
}

fn witness(scenario: &Scenario, name: &str, fault: &str) -> String {
    let flags = ["-shared", "-fPIC", "-fno-builtin", &format!("-DFAULT={fault}")];
    scenario.compile_as(name, "tests/programs/replay/witness.c", &flags);
    format!("./{name}")
}

#[test]
fn the_allocator_sees_the_traces_calls_and_threads_and_nothing_else() {
    let scenario = scenario_of([
        by(7, Op::Malloc, 0x10, 11),
        by(7, Op::Mallopt, -3i64 as u64, 4096),
        by(8, Op::ThreadStart, 1, 0),
        by(8, Op::Calloc, 0x20, 22),
        by(7, Op::Malloc, 0, u64::MAX),
        Event { old_address: 0x20, ..by(7, Op::Realloc, 0x30, 33) },
        by(8, Op::Free, 0x10, 0),
        by(8, Op::ThreadEnd, 0, 0),
        by(9, Op::ThreadStart, 2, 0),
        Event { align_log2: 7, ..by(9, Op::AlignedAlloc, 0x80, 44) },
        by(9, Op::Trim, 1, 55),
    ]);
    // A space would split the loader's list of libraries.
    let library = witness(&scenario, "my malloc.so", "");
    assert_eq!(replay_with(&scenario, &[&library], &[])["results"][0]["status"], "completed");
    let log = std::fs::read_to_string(scenario.path("calls.log")).unwrap();
    // Before the first call, glibc allocates one table for each thread that will be alive at once.
    let (table, calls) = log.split_once('\n').unwrap();
    assert!(table.starts_with("1 calloc "), "{log}");
    let expected = [
        "1 malloc 11 0",
        "1 mallopt 3 4096",
        "2 calloc 22 0",
        "1 realloc 33 0",
        "2 free 0 0",
        "2 exit 0 0",
        "3 aligned 44 128",
        "3 trim 55 0",
    ];
    assert_eq!(calls.lines().collect::<Vec<_>>(), expected);
}

#[test]
fn an_allocator_that_fails_is_a_row_that_says_so() {
    let scenario = scenario_of([by(1, Op::Malloc, 16, 1), by(1, Op::Malloc, 32, 4242)]);
    scenario.write("text.so", "no library");
    let greedy = "for (;;) { *(volatile char *)__libc_malloc(4000) = 1; usleep(1); }";
    let cases = [
        (witness(&scenario, "crash.so", "abort()"), "crashed", "SIGABRT"),
        (witness(&scenario, "exit.so", "_exit(0)"), "crashed", "at operation 2 of 2"),
        (witness(&scenario, "hang.so", "for (;;) pause()"), "hung", "no progress"),
        (witness(&scenario, "full.so", "return NULL"), "out_of_memory", "4.14 KiB"),
        (witness(&scenario, "greedy.so", greedy), "out_of_memory", "limit of 2.00 MiB"),
        ("./text.so".into(), "unavailable", "does not load"),
        ("jemalloc".into(), "unavailable", "libjemalloc2"),
        ("first-fit:limit=4K".into(), "out_of_memory", "at operation 2"),
    ];
    for (name, status, problem) in cases {
        let timeout = if status == "hung" { "1s" } else { "100s" };
        let flags = ["--timeout", timeout, "--memory-limit", "2M", "--library-dir", "."];
        let report = replay_with(&scenario, &[&name, "tlsf"], &flags);
        let row = &report["results"][0];
        assert_eq!((&row["status"], &row["peak_rss_bytes"]), (&status.into(), &Value::Null));
        assert!(row["problem"].as_str().unwrap().contains(problem), "{row}");
        assert_eq!(report["results"][1]["status"], "completed");
    }
}

#[test]
fn a_replay_that_cannot_fit_is_announced_and_not_started() {
    let scenario = scenario_of([by(1, Op::Malloc, 16, 1 << 46), by(1, Op::Malloc, 32, u64::MAX)]);
    let finished = scenario.analyze(&["replay"]).succeeds();
    assert!(finished.stderr.contains("will not fit in memory"), "{}", finished.stderr);
    assert!(finished.stdout.contains("glibc: out of memory: not started"), "{}", finished.stdout);
}

#[test]
fn untouched_memory_brings_a_warning() {
    let scenario = Scenario::recorded("tests/programs/replay/untouched.c");
    let warning = scenario.analyze(&["replay", "--with", "tcmalloc"]).succeeds().stderr;
    assert!(warning.contains("disagrees") && warning.contains("never touched"), "{warning}");
}

#[test]
fn interleaved_threads_run_in_slices_and_keep_their_peak() {
    let handover = |block: u64| {
        let taken = (block > 20).then(|| by(2 + block as u32 % 3, Op::Free, (block - 20) * 16, 0));
        [by(1, Op::Malloc, block * 16, 1000)].into_iter().chain(taken)
    };
    let report = replay_with(&scenario_of((1..200_000).flat_map(handover)), &["glibc"], &[]);
    let row = &report["results"][0];
    let switches = number(&row["thread_switches"]);
    assert!(switches < number(&report["operations"]) / 25, "{switches}");
    assert!(number(&row["peak_heap_bytes"]) < MIB);
}

#[test]
fn the_workers_tables_are_not_counted() {
    let blocks = 1_000_000;
    let scenario = scenario_of((1..=blocks).map(|block| by(1, Op::Malloc, block * 16, 24)));
    let row = &replay_with(&scenario, &["glibc"], &[])["results"][0];
    for key in ["peak_rss_bytes", "final_rss_bytes", "peak_heap_bytes"] {
        assert!(number(&row[key]).abs_diff(32 * blocks) < MIB / 2, "{key}: {}", row[key]);
    }
}

#[test]
fn a_trace_without_addresses_threads_or_rss_replays_everywhere() {
    let scenario = Scenario::new();
    scenario.write("lab.rep", "0\n2\n4\n1\na 0 8000000\na 1 100\nr 1 2000000\nf 0\n");
    let report = scenario.json(&["replay", "lab.rep"]);
    assert_eq!(report["recorded"]["peak_rss_bytes"], Value::Null);
    assert!(report["warnings"][0].as_str().unwrap().contains("no threads"));
    for row in report["results"].as_array().unwrap() {
        assert!((9_500_000..20_000_000).contains(&number(&row["peak_rss_bytes"])), "{row}");
    }
    let refusal = scenario.analyze(&["replay", "lab.rep", "--with", "glibc:trim=1s"]).exits_with(2);
    assert!(refusal.stderr.contains("trim=64M"));
}

#[test]
fn mistakes_name_the_choices() {
    let scenario = scenario_of([]);
    scenario.analyze(&["replay"]).succeeds();
    scenario.analyze(&["replay", "--rank", "--smallest-heap", "--rounds", "2"]).succeeds();
    for (arguments, hint) in [
        ("--with jemaloc", "jemalloc, tcmalloc"),
        ("--with glibc:arenas=1", "arena_max"),
        ("--with glibc:top_pad=lots", "64K"),
        ("--with first-fit:order=up", "lifo"),
        ("--with ./none.so", "no malloc library"),
        ("--with glibc --policy-only", "--policy-only"),
        ("--with glibc --rank", "--with embedded"),
        ("--locks fine", "--accesses"),
    ] {
        let refusal = scenario.analyze(&["replay"]).args(arguments.split(' ')).exits_with(2);
        assert!(refusal.stderr.contains(hint), "{}", refusal.stderr);
    }
}

fn placements(trace: &Trace) -> (Vec<(u64, u32)>, Value) {
    let (mut heap, mut tracker) = (HeapState::new(&trace.meta), Tracker::new(&trace.meta));
    let (mut placed, mut first) = (Vec::new(), None);
    let follow = |event: &Event| {
        heap.apply(event);
        tracker.after(event, heap.totals());
        if let Some(address) = event.acquired() {
            placed.push((address.wrapping_sub(*first.get_or_insert(address)), event.slack));
        }
    };
    trace.for_each(follow).unwrap();
    assert_eq!(heap.totals().unmatched_frees + heap.totals().missing_frees, 0);
    (placed, serde_json::to_value(tracker.finish(heap.totals())).unwrap())
}

#[test]
fn a_replay_on_an_embedded_heap_equals_a_live_run_on_it() {
    let scenario = Scenario::recorded("tests/programs/replay/mixed.c");
    for name in ["first-fit", "best-fit:order=lifo", "segregated", "tlsf", "buddy", "vheap"] {
        let live = scenario.run(scenario.path("mixed")).traced().env("TRACEMALLOC_HEAP", name);
        live.env("TRACEMALLOC_OUT", "live.bin").succeeds();
        let (placed, summary) = placements(&scenario.trace("live.bin"));
        let replayed = placements(&replay::on_heap(scenario.trace("trace.bin"), name).unwrap());
        assert_eq!(replayed.1, summary, "{name}");
        assert!(replayed.0 == placed, "{name}");
        // One heap alone is replayed while the trace is read, and several afterwards.
        for names in [&[name][..], &[name, name]] {
            let report = replay::run(&scenario.trace("trace.bin"), names, &Default::default());
            let row = serde_json::to_value(&report.unwrap().results[0]).unwrap();
            for key in ["peak_heap_bytes", "final_heap_bytes", "fragmentation"] {
                assert_eq!(row[key], summary[key], "{name}: {key}");
            }
        }
    }
}

#[test]
fn a_bounded_heap_says_why_it_fails_and_the_trace_goes_on() {
    let events = vec![
        Event { stack: 9, ..by(1, Op::Malloc, 1, 100) },
        by(1, Op::Malloc, 2, 9000),
        Event { old_address: 1, ..by(1, Op::Realloc, 3, 9000) },
        by(1, Op::Free, 2, 0),
        by(1, Op::Free, 3, 0),
    ];
    let mut replayed = Vec::new();
    let trace = replay::on_heap(Trace::of_events(events), "first-fit:limit=4K").unwrap();
    trace.for_each(|event| replayed.push(*event)).unwrap();
    let ops: Vec<&str> = replayed.iter().map(|event| event.op.name()).collect();
    assert_eq!(ops.join(" "), "heap_change malloc heap_full malloc heap_full realloc free");
    assert!(replayed[3].failed() && replayed[5].failed());
    assert_eq!((replayed[1].stack, replayed[6].address), (9, replayed[1].address));
}

#[test]
fn policy_only_leaves_no_waste_where_nothing_is_freed() {
    let scenario = scenario_of((1..=4096).map(|block| by(1, Op::Malloc, block * 16, 25)));
    let peak = |flags| replay_with(&scenario, &["first-fit"], flags)["results"][0].clone();
    assert!(number(&peak(&["--policy-only"])["peak_heap_bytes"]).abs_diff(4096 * 25) <= 4096);
    assert!(number(&peak(&[])["peak_heap_bytes"]).abs_diff(4096 * 48) <= 4096);
}
