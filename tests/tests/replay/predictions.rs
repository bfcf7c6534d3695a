//! Predictions and verdicts against what programs really reach.

use serde_json::Value;
use tracemalloc_tests::{Scenario, mimalloc};

use crate::support::{MIB, number, replay_with};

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
    ("mimalloc", "LD_PRELOAD", ""),
];

/// Checks every prediction for a case, and returns the report of a replay with no `--with`.
fn check_case(case: &str) -> Value {
    let source = format!("tests/cases/{case}.c");
    let scenario = Scenario::recorded(&source);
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
        let value = if name == "mimalloc" { mimalloc() } else { value };
        let mut error = errors(&report["results"][index], variable, value);
        // These two purge by the clock, so a run or a recording that was held up can differ.
        for _ in 0..3 {
            if error.is_some() && matches!(name, "jemalloc" | "mimalloc") {
                let again = replay_with(&Scenario::recorded(&source), &[name], &[]);
                error = errors(&again["results"][0], variable, value);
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
fn survivors_are_predicted_and_cured_by_a_setting_or_by_moving_them() {
    let report = check_case("survivors");
    assert_eq!(report["verdict"]["allocator"], "jemalloc:dirty_decay_ms=0");
    let mut cures = report["cures"].as_array().unwrap().iter();
    assert!(cures.any(|cure| cure["site"]["function"] == "remember_key"));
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
    if !tracemalloc_tests::aligned_case_wastes() {
        return tracemalloc_tests::skip("this glibc reuses the holes");
    }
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

#[test]
fn untouched_memory_is_not_predicted() {
    let scenario = Scenario::recorded("tests/programs/replay/untouched.c");
    let report = replay_with(&scenario, &["tcmalloc"], &["--memory-limit", "32M"]);
    assert!(number(&report["results"][0]["final_rss_bytes"]) < 10 * MIB);
    assert_eq!(report["warnings"], serde_json::json!([]));
}

#[test]
fn a_forked_child_reuses_the_space_that_it_inherited() {
    let scenario = Scenario::recorded("tests/programs/replay/forked.c");
    let is_child = |name: &String| scenario.trace(name).meta.process.forked_from.is_some();
    let child = scenario.files("trace.").into_iter().find(is_child).unwrap();
    let report = replay_with(&scenario, &["glibc"], &[&child]);
    assert_eq!(report["threads"], 1);
    let [real, told] =
        [&report["recorded"], &report["results"][0]].map(|it| number(&it["peak_heap_bytes"]));
    assert!(real.abs_diff(told) < MIB, "{told}, not {real}");
}
