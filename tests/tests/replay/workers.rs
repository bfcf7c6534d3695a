//! What a worker gives its allocator, and what becomes of allocators that misbehave.

use serde_json::Value;
use tracemalloc::{Event, Op};
use tracemalloc_tests::Scenario;

use crate::support::{MIB, by, number, replay_with, scenario_of};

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
fn without_censuses_untouched_memory_brings_a_warning() {
    let scenario = scenario_of([by(1, Op::Malloc, 16, 64 * MIB), by(1, Op::Rss, 2 * MIB, MIB)]);
    let warning = scenario.analyze(&["replay", "--with", "tcmalloc"]).succeeds().stderr;
    assert!(warning.contains("disagrees") && warning.contains("never touched"), "{warning}");
}
