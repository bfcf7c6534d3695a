//! A sample can be folded, steered and watched as a whole trace can.

use serde_json::Value;
use tracemalloc_tests::{Scenario, source};

use super::{SERVICE, has_head, wait_until};

const LEAK: u64 = 20_000;

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// Twice the stated error, since each run picks other pages.
fn assert_near(truth: u64, estimate: &Value, error: &Value) {
    let (estimate, error) = (number(estimate), number(error));
    assert!(estimate.abs_diff(truth) <= 2 * error, "{estimate} ± {error}, and not {truth}");
    assert!(error < truth / 2, "{estimate} ± {error} says little");
}

#[test]
fn a_folded_sample_has_the_growth_the_peaks_and_the_timeline_of_the_whole_run() {
    let scenario = Scenario::new();
    scenario.compile(SERVICE, &[]);
    let record = scenario.analyze(&["record", "--sample", "16", "--keep", "16K", "./service"]);
    assert!(!record.args(["3000", "1", "500"]).succeeds().stderr.contains("warning"));
    assert_eq!(scenario.files("trace"), ["trace.bin"]);
    assert!(scenario.path("trace.bin").metadata().unwrap().len() < 200 << 10);

    let printed = scenario.analyze(&["frag", "--json"]).succeeds();
    assert!(printed.stderr.lines().count() == 1 && printed.stderr.contains("s are folded"));
    assert!(!printed.stderr.contains("calls)"), "a sample cannot count calls: {}", printed.stderr);
    let frag: Value = serde_json::from_str(&printed.stdout).unwrap();
    let (finding, user) = (&frag["findings"][0], &frag["users"][0]);
    assert!(finding["kind"] == "growing" && finding["site"]["function"] == "leak_buffer", "{frag}");
    assert_near(3000 * LEAK, &finding["bytes"], &finding["errors"]["bytes"]);
    assert_near(3000, &user["count"], &user["errors"]["count"]);
    assert!(frag["allocations"].is_null() && frag["memory"]["parts"]["mappings"] == 3 << 20);

    let timeline = scenario.json(&["timeline"]);
    let points = timeline["points"].as_array().unwrap();
    let (first, last) = (&points[0], &points[points.len() - 1]);
    assert!(number(&first["time_ns"]) < number(&last["time_ns"]) / 10 && last["calls"].is_null());
    assert_eq!(last["heap"], frag["final_heap_bytes"]);
    assert_near(3000 * LEAK, &last["live_requested"], &last["live_error"]);
    let is_early_peak = |point: &Value| number(&point["live_requested"]) >> 20 == 40;
    let peak = points.iter().position(is_early_peak).unwrap();
    assert!(points[peak..].iter().any(|point| number(&point["heap"]) < 5 << 20));
}

#[test]
fn a_running_sample_is_folded_watched_marked_paused_and_saved() {
    let scenario = Scenario::new();
    let service = scenario.run(scenario.compile(SERVICE, &[])).args(["100000", "1", "2000"]);
    let _keeper = scenario.analyze(&["keep", "128K"]).start();
    let mut service = service.env("TRACEMALLOC_SAMPLE", "16").traced().start();
    wait_until("the first fold", || has_head(&scenario));
    let mut watch = scenario.analyze(&["watch", "--interval", "100ms"]).start();
    watch.wait_for("iB at leak_buffer");

    let control =
        |words: &[&str]| scenario.analyze(&["control", "trace.bin"]).args(words).succeeds();
    let saved = || {
        control(&["save", "copy.bin"]);
        scenario.json(&["frag", "copy.bin"])
    };
    assert!(saved()["paused"] == false);
    control(&["mark", "early"]);
    wait_until("the marker is folded", || {
        let frag = scenario.analyze(&["frag", "--at", "early"]).start().finish();
        assert!(
            frag.status.success() || frag.stderr.contains("`early` is folded"),
            "{}",
            frag.stderr
        );
        !frag.status.success()
    });
    control(&["pause"]);
    wait_until("it is paused", || saved()["paused"] == true);
    control(&["resume"]);

    service.signal(libc::SIGKILL);
    service.finish();
    let lines = watch.finish().stdout;
    assert!(
        lines.lines().any(|it| it.split_once("; growing ").is_some_and(|it| it.1.contains('±')))
    );
    wait_until("the files are joined", || !has_head(&scenario));
    let frag = scenario.json(&["frag"]);
    assert!(frag["users"][0]["function"] == "leak_buffer" && frag["complete"] == false, "{frag}");
}

/// It is of `service 1500 1 500`, with `--sample 16 --keep 16K`. Never write it again.
#[test]
fn a_folded_sample_of_version_2() {
    let (scenario, stored) = (Scenario::new(), source("tests/released/2/sample.bin"));
    let frag = scenario.json(&["frag", stored.to_str().unwrap()]);
    let finding = &frag["findings"][0];
    assert!(finding["kind"] == "growing" && finding["site"]["function"] == "leak_buffer", "{frag}");
    assert_near(1500 * LEAK, &finding["bytes"], &finding["errors"]["bytes"]);
    assert!(frag["complete"] == true && frag["memory"]["sample"]["one_page_in"] == 16);
    assert!(number(&frag["peak_heap_bytes"]) > 40 << 20);
}
