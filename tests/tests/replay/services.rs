//! Predictions for programs that leave memory untouched or go on running, against real runs.

use tracemalloc_tests::Scenario;

use crate::support::{MIB, number, replay_with};

/// Each allocator, and its environment. None of them purges by the clock within a case's run.
const ALLOCATORS: [(&str, &[(&str, &str)]); 3] = [
    ("glibc", &[]),
    ("tcmalloc", &[("LD_PRELOAD", "libtcmalloc_minimal.so.4")]),
    (
        "jemalloc:dirty_decay_ms=0",
        &[("LD_PRELOAD", "libjemalloc.so.2"), ("MALLOC_CONF", "dirty_decay_ms:0")],
    ),
];

fn check(source: &str, arguments: &[&str]) {
    let scenario = Scenario::new();
    let program = scenario.compile(source, &[]);
    scenario.analyze(&["record", "--"]).arg(&program).args(arguments).succeeds();
    let report = replay_with(&scenario, &ALLOCATORS.map(|allocator| allocator.0), &[]);
    for (index, (name, environment)) in ALLOCATORS.into_iter().enumerate() {
        let run = scenario.run(&program).args(arguments);
        let run = environment.iter().fold(run, |run, (name, value)| run.env(name, value));
        let printed = run.succeeds().stdout;
        for (field, key) in [("RssAnon", "final_rss_bytes"), ("VmHWM", "peak_rss_bytes")] {
            let mut words = printed.split(' ').skip_while(|word| *word != field);
            let real: f64 = words.nth(1).unwrap().parse().unwrap();
            let told = number(&report["results"][index][key]) as f64 / MIB as f64;
            let allowed = (real / 10.0).max(3.0);
            assert!((told - real).abs() <= allowed, "{name}: {key} is {told:.1} MiB, not {real}");
        }
    }
    assert_eq!(report["warnings"], serde_json::json!([]));
}

#[test]
fn an_untouched_calloc_costs_what_each_allocator_makes_of_it() {
    check("tests/cases/brk_top.c", &["reserve"]);
}

#[test]
fn buffers_that_are_used_in_the_middle_stay_small() {
    check("tests/cases/huge_pages.c", &[]);
}

#[test]
fn a_growing_vector_fills_all_but_its_last_block() {
    check("tests/cases/vector_doubling.cpp", &[]);
}

#[test]
fn a_shrinking_realloc_keeps_a_page_only_on_glibc() {
    check("tests/cases/realloc_shrink.c", &[]);
}

#[test]
fn many_threads_cost_their_caches_and_no_stacks_of_the_workers() {
    check("tests/cases/idle_thread_caches.c", &[]);
}

#[test]
fn buffers_on_pages_that_were_resident_before_are_not_taken_for_used() {
    check("tests/programs/replay/reused.c", &[]);
}
