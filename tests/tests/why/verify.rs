//! `why --verify`, against what the program says of itself in its second run.

use std::time::Duration;

use serde_json::Value;
use tracemalloc_tests::{Finished, Scenario};

use crate::support::{MIB, assert_near, number, reported_rss};

/// With `--json`, the program's output is on stderr.
fn assert_measured(Finished { status, stdout, stderr }: Finished) {
    assert!(status.success(), "{stderr}");
    let why: Value = serde_json::from_str(&stdout).unwrap();
    let real = reported_rss(&stderr);
    assert!(number(&why["recorded_rss_bytes"]) > 50 * MIB && real < 10 * MIB, "{stdout}{stderr}");
    for key in ["measured_rss_bytes", "predicted_rss_bytes"] {
        assert_near(&why["cures"][0][key], real);
    }
}

#[test]
fn a_program_that_exits_at_the_judged_moment_is_measured_there() {
    let scenario = Scenario::new();
    scenario.compile("tests/cases/threshold.c", &[]);
    assert_measured(scenario.analyze(&["why", "--json", "--verify", "--", "./threshold"]).finish());
}

#[test]
fn a_server_under_timeout_is_found_and_measured() {
    let scenario = Scenario::new();
    scenario.compile("tests/programs/why/burst.c", &[]);
    let why = scenario.analyze(&["why", "--json", "--verify", "--"]);
    assert_measured(why.args(["timeout", "--preserve-status", "3.5", "./burst"]).finish());
}

#[test]
fn a_server_that_was_interrupted_is_stopped_again() {
    let scenario = Scenario::new();
    scenario.compile("tests/programs/why/burst.c", &[]);
    let mut why = scenario.analyze(&["why", "--verify", "--", "./burst"]).start();
    why.wait_for("ready");
    std::thread::sleep(Duration::from_millis(3500));
    why.signal(libc::SIGINT);
    let Finished { status, stdout, .. } = why.finish();
    assert!(status.success() && stdout.matches("stopping").count() == 2, "{stdout}");
    assert!(stdout.contains("(measured: ") && !stdout.contains("does not help"), "{stdout}");
}

#[test]
fn the_command_runs_once_unless_there_is_a_cure_to_verify() {
    let scenario = Scenario::new();
    scenario.compile("tests/cases/threshold.c", &[]);
    let plain = scenario.analyze(&["why", "--", "./threshold"]).succeeds().stdout;
    assert_eq!(plain.matches("final_rss_kib").count(), 1);
    let healthy = scenario.analyze(&["why", "--verify", "--", "echo", "hello"]).succeeds().stdout;
    assert!(
        healthy.matches("hello").count() == 1 && healthy.contains("not run again"),
        "{healthy}"
    );
}
