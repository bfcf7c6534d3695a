//! `analyze diff`.

use serde_json::json;
use tracemalloc_tests::{KEYS, Scenario};

#[test]
fn two_builds_are_matched_by_name() {
    let scenario = Scenario::new();
    for (name, flag, percent) in [("old", "-O2", "100"), ("new", "-O1", "200")] {
        let run = scenario.run(scenario.compile_as(name, KEYS, &[flag])).arg(percent);
        run.traced().env("TRACEMALLOC_OUT", format!("{name}.bin")).succeeds();
    }
    let diff = scenario.json(&["diff", "old.bin", "new.bin"]);
    assert_eq!(diff["runs"]["peak_live_bytes"]["change"], 4_000_000);
    assert_eq!(diff["measures"]["live_blocks"]["change"], 0);
    let sites = diff["sites"].as_array().unwrap();
    assert_eq!((sites.len(), &sites[0]["function"]), (1, &json!("hold_much")));
    assert_eq!(
        diff["size_classes"],
        json!([
            {"min_size": 32769, "max_size": 65536, "before": 4_000_000, "after": 0, "change": -4_000_000},
            {"min_size": 65537, "max_size": 131072, "before": 0, "after": 8_000_000, "change": 8_000_000},
        ])
    );
    let text = scenario.analyze(&["diff", "old.bin", "new.bin"]).succeeds().stdout;
    assert!(text.contains("+3.81 MiB  +100%  hold_much (keys.c:"), "{text}");
    assert_eq!(scenario.json(&["diff", "old.bin", "new.bin", "--by", "count"])["sites"], json!([]));
}

#[test]
fn two_moments_of_one_run() {
    let scenario = Scenario::recorded("tests/cases/survivors.c");
    let diff = scenario.json(&["diff", "--at", "peak-live", "--at", "end"]);
    assert_eq!(diff["measures"]["live_bytes"]["change"], -96_000_000);
    assert_eq!(diff["sites"][0]["function"], "parse_row");
    assert!(diff["runs"].is_null());
    let diff = scenario.json(&["diff", "--at", "peak-live", "--at", "end", "--by", "pinned"]);
    assert_eq!(diff["sites"][0]["function"], "remember_key");
    assert!(scenario.analyze(&["diff"]).exits_with(2).stderr.contains("two moments"));
}

#[test]
fn what_one_side_lacks_is_unknown() {
    let scenario = Scenario::recorded(KEYS);
    scenario.write("lab.rep", "0\n1\n2\n1\na 0 64\nf 0\n");
    let diff = scenario.json(&["diff", "lab.rep", "trace.bin"]);
    assert_eq!(diff["measures"]["live_bytes"]["before"], 64);
    assert!(diff["measures"]["heap_bytes"]["change"].is_null() && diff["sites"].is_null());
}

#[test]
fn leaks_leave_out_what_the_runtimes_keep() {
    // It frees all its own blocks, and leaves stdout's buffer and libstdc++'s emergency pool.
    let scenario = Scenario::recorded("tests/programs/tracer/containers.cpp");
    let diff = scenario.json(&["diff", "--at", "0", "--at", "end", "--by", "leaked"]);
    assert_eq!((&diff["sites"], &diff["size_classes"]), (&json!([]), &json!([])));
    assert!(diff["measures"]["live_bytes"]["after"].as_u64().unwrap() > 4096);
}
