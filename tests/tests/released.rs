//! Files that released versions wrote must open whole for ever. Never write these ones again.
//!
//! The figures follow from `released/sample.c`.

use serde_json::json;
use tracemalloc_tests::{Scenario, source};

fn path(name: &str) -> String {
    source(&format!("tests/released/{name}")).to_str().unwrap().into()
}

/// The odd sizes from 101 to 299, the first grown to 300,000; an aligned block; glibc's for the thread.
const LIVE_AT_FORK: u64 = 20_000 - 101 + 300_000 + 5_000 + 288;

#[test]
fn a_killed_programs_trace_and_rings_of_version_1() {
    let frag = Scenario::new().json(&["frag", &path("1/trace.bin"), "--at", "ready"]);
    let figures =
        ["allocations", "frees", "unmatched_frees", "final_live_bytes", "peak_heap_bytes"];
    assert_eq!(
        figures.map(|key| &frag[key]),
        [204, 100, 0, LIVE_AT_FORK + 77, 573_440].map(|figure| json!(figure)).each_ref()
    );
    assert!(frag["latency"].is_array() && frag["complete"] == false);
}

#[test]
fn a_forked_childs_trace_of_version_1() {
    let (scenario, child) = (Scenario::new(), path("1/child.bin"));
    let frag = scenario.json(&["frag", &child]);
    assert!(frag["complete"] == true && frag["peak_live_bytes"] == LIVE_AT_FORK);
    let site = &scenario.json(&["sites", &child, "--by", "live", "--at", "end"])["sites"][0];
    assert_eq!(
        [&site["function"], &site["line"], &site["bytes"]],
        [&json!("work"), &json!(15), &json!(20_000 - 101)]
    );
}

/// Both are of `programs/tracer/accesses.c`.
#[test]
fn a_baseline_of_version_1_passes_its_own_trace_and_fails_a_larger_one() {
    let (scenario, baseline) =
        (Scenario::recorded("tests/cases/aligned.c"), path("1/baseline.json"));
    scenario.analyze(&["check", &path("1/checked.bin"), "--baseline", &baseline]).succeeds();
    scenario.analyze(&["check", "trace.bin", "--baseline", &baseline]).exits_with(1);
}
