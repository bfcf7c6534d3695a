//! Python's frames and its allocator. `TEST_PYTHON` names another interpreter to test.

use std::collections::BTreeMap;

use serde_json::Value;
use tracemalloc_tests::{Run, Scenario, source};

const MIB: u64 = 1 << 20;
const PINNED: &str = "tests/cases/pymalloc_pinned.py";
const LEAK: &str = "tests/programs/python/leak.py";

fn python() -> String {
    std::env::var("TEST_PYTHON").unwrap_or("/usr/bin/python3".into())
}

fn record(scenario: &Scenario, options: &[&str], script: &str) -> Run {
    scenario.analyze(&["record"]).args(options).arg(python()).arg(source(script))
}

fn place(frame: &Value) -> String {
    let file = frame["file"].as_str().unwrap_or_default();
    format!("{}:{}", file.rsplit('/').next().unwrap(), frame["line"])
}

/// The Python frames of each block of about a million bytes, by its size.
fn python_stacks(scenario: &Scenario, trace: &str) -> BTreeMap<u64, String> {
    let mut stacks = BTreeMap::new();
    for size in (1_000_001..1_000_030).map(|size: u64| size.to_string()) {
        let filter = ["--min-size", &size, "--max-size", &size];
        let sites =
            scenario.json(&[&["sites", trace, "--by", "leaked", "--stacks"], &filter[..]].concat());
        let Some(frames) = sites["sites"][0]["stacks"][0]["frames"].as_array() else { continue };
        let python = frames.iter().filter(|frame| frame["module"] == "<python>");
        stacks.insert(size.parse().unwrap(), Vec::from_iter(python.map(place)).join(" "));
    }
    stacks
}

#[test]
fn stacks_equal_pythons_own_tracebacks() {
    let scenario = Scenario::new();
    let run = record(
        &scenario,
        &["--stacks", "256", "--pymalloc", "off"],
        "tests/programs/python/stacks.py",
    );
    let printed = run.succeeds().stdout;
    let lines = printed.lines().map(|line| line.split_once(' ').unwrap());
    let expected =
        BTreeMap::from_iter(lines.map(|(size, rest)| (size.parse().unwrap(), rest.into())));
    assert_eq!(expected.len(), 26);
    // The child has its parent's blocks, and one more.
    assert_eq!(python_stacks(&scenario, &scenario.files("trace.python")[0]), expected);

    let sorted =
        ["sites", "--by", "leaked", "--stacks", "--min-size", "1000004", "--max-size", "1000004"];
    let site = &scenario.json(&sorted)["sites"][0];
    assert_eq!(site["function"], "take");
    let frames = site["stacks"][0]["frames"].as_array().unwrap().iter();
    let mut kinds = Vec::from_iter(frames.map(|frame| frame["module"] == "<python>"));
    kinds.dedup();
    // malloc's caller, `take`, the native `sorted`, the module, and the interpreter's start.
    assert_eq!(kinds, [false, true, false, true, false], "{site:#}");
    let native = scenario.json(&[&sorted[..], &["--native"]].concat());
    assert_ne!(native["sites"][0]["module"], "<python>");
    let folded = scenario.analyze(&["export", "--format", "folded", "--by", "leaked"]).succeeds();
    assert!(folded.stdout.contains(";größe;"), "{}", folded.stdout);
}

#[test]
fn the_line_whose_survivors_pin_the_arenas_is_named() {
    for argument in ["plain", "exit"] {
        let scenario = Scenario::new();
        let printed = record(&scenario, &[], PINNED).arg(argument).succeeds().stdout;
        let anonymous = printed.trim().parse::<u64>().unwrap() << 10;
        let frag = scenario.json(&["frag"]);
        let finding = &frag["findings"][0];
        assert_eq!([&finding["kind"], &finding["pool"]], ["pinned", "pymalloc"], "{frag:#}");
        assert_eq!(place(&finding["site"]), "pymalloc_pinned.py:8");
        assert!(finding["bytes"].as_u64().unwrap() > anonymous / 10 * 8, "{finding}");
        assert!(frag["memory"]["parts"]["unexplained"].as_u64().unwrap() < 3 * MIB);
    }
}

#[test]
fn its_cured_twin_has_no_finding() {
    let scenario = Scenario::new();
    record(&scenario, &[], PINNED).arg("fixed").succeeds();
    assert_eq!(scenario.json(&["frag"])["findings"], serde_json::json!([]));
}

#[test]
fn both_can_be_turned_off() {
    let scenario = Scenario::new();
    record(&scenario, &["--python", "off", "--pymalloc", "off"], PINNED).succeeds();
    let finding = &scenario.json(&["frag"])["findings"][0];
    assert_eq!(finding["kind"], "mappings");
    assert_ne!(finding["site"]["module"], "<python>");
}

#[test]
fn small_objects_that_keep_growing_are_found_in_a_whole_and_in_a_folded_trace() {
    for options in [&[][..], &["--keep", "64K"]] {
        let scenario = Scenario::new();
        record(&scenario, options, LEAK).succeeds();
        let frag = scenario.json(&["frag"]);
        let [finding] = &frag["findings"].as_array().unwrap()[..] else { panic!("{frag:#}") };
        assert_eq!([&finding["kind"], &finding["site"]["function"]], ["growing", "remember"]);
    }
}

#[test]
fn watch_follows_the_pool() {
    let scenario = Scenario::new();
    let running = scenario.run(python()).arg(source(LEAK)).arg("wait").traced().start();
    while !scenario.analyze(&["sizes"]).finish().status.success() {}
    let watch = scenario.analyze(&["watch", "--interval", "200ms"]).time_limit(60).start();
    running.wait_for("done");
    watch.wait_for("at remember (leak.py:12)");
}

#[test]
fn an_unknown_version_gets_native_frames_and_a_warning() {
    let scenario = Scenario::new();
    let program = scenario.compile("tests/programs/python/future.c", &["-rdynamic"]);
    scenario.run(program).traced().succeeds();
    let printed = scenario.analyze(&["sites", "--by", "leaked"]).succeeds();
    assert!(printed.stderr.contains("no Python frames: the program runs Python 3.99.0"));
    assert!(printed.stdout.contains("main (future.c:"), "{}", printed.stdout);
}
