//! When censuses are taken, and how they reach the trace.

use std::time::{Duration, Instant};

use tracemalloc::{Event, Op};
use tracemalloc_tests::Scenario;
use tracemalloc_trace::census::FROM_OUTSIDE;

use crate::support::*;

fn marks(scenario: &Scenario, trace: &str) -> Vec<Event> {
    let is_mark = |event: &Event| event.op == Op::Rss && event.pool == 1;
    scenario.events(trace).into_iter().filter(is_mark).collect()
}

/// Waits until `analyze record` has seen the 64 MiB of `late`, and gives that process's id.
fn wait_until_seen(scenario: &Scenario) -> i32 {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        for name in scenario.files("trace.bin.").iter().filter(|name| name.ends_with(".census")) {
            if censuses(&scenario.path(name)).pop().is_some_and(|it| it.totals.anonymous > 64 * MIB)
            {
                return name.split('.').nth(2).unwrap().parse().unwrap();
            }
        }
        assert!(Instant::now() < deadline, "no census shows the memory");
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn kill(pid: i32) {
    // SAFETY: kill touches no memory, and the process waits for ever, so the id is still its own.
    unsafe { libc::kill(pid, libc::SIGKILL) };
}

#[test]
fn every_orderly_ending_has_a_census() {
    for ending in ["exit", "_exit", "exec"] {
        let scenario = built();
        let truth = Truth(preloaded(&scenario, &format!("late {ending}")).succeeds());
        let before_exec = format!("trace.known.{}.bin", truth.one("pid"));
        let trace = if ending == "exec" { &before_exec } else { "trace.bin" };
        assert_near(marks(&scenario, trace).pop().unwrap().size, truth.one("rss_anonymous"), MIB);
        assert!(scenario.trace(trace).meta.complete());
    }
}

#[test]
fn the_first_call_after_a_quiet_spell_shows_the_state_before_a_shutdown() {
    let scenario = built();
    preloaded(&scenario, "shutdown").succeeds();
    let marks = marks(&scenario, "trace.bin");
    assert!(marks.iter().any(|mark| mark.size > 64 * MIB) && marks[marks.len() - 1].size < 4 * MIB);
}

#[test]
fn a_descendant_that_goes_quiet_and_is_killed_has_a_current_census_in_its_trace() {
    let scenario = built();
    let mut running =
        scenario.analyze(&["record", "--", "sh", "-c", "./known late wait; true"]).start();
    let pid = wait_until_seen(&scenario);
    kill(pid);
    running.finish();
    let trace = format!("trace.known.{pid}.bin");
    assert_eq!(censuses(&scenario.path(&trace)).pop().unwrap().header.lane, FROM_OUTSIDE);
    assert!(!scenario.files("trace.").iter().any(|name| name.ends_with(".census")));

    let events = scenario.events(&trace);
    assert!(events.is_sorted_by_key(|event| event.time));
    let last = events[events.len() - 1];
    assert!(last.pool == 1 && last.size > 64 * MIB && last.time > 300_000_000, "{last:?}");
}

#[test]
fn censuses_survive_a_kill_of_the_recorder_too() {
    let scenario = built();
    let mut running = recorded(&scenario, "late wait").start();
    let pid = wait_until_seen(&scenario);
    running.signal(libc::SIGKILL);
    running.finish();
    kill(pid);
    assert!(marks(&scenario, "trace.bin").pop().unwrap().size > 64 * MIB);
}

#[test]
fn a_command_takes_a_fresh_census_of_a_running_process() {
    let scenario = built();
    let running = preloaded(&scenario, "late wait").start();
    running.wait_for("done");
    assert!(marks(&scenario, "trace.bin").iter().all(|mark| mark.size < 4 * MIB));
    let rss = scenario.json(&["frag", "trace.bin"])["memory"]["rss_bytes"].as_u64();
    assert_near(rss.unwrap(), 66 * MIB, 2 * MIB);
}

#[test]
fn a_daemon_that_drops_its_privileges_is_still_measured_and_tells_of_its_untraced_child() {
    // SAFETY: it takes no arguments.
    if unsafe { libc::geteuid() } != 0 {
        return tracemalloc_tests::skip("only root can change its user");
    }
    let scenario = built();
    let truth = Truth(preloaded(&scenario, "locked_out").succeeds());
    assert_near(marks(&scenario, "trace.bin").pop().unwrap().size, truth.one("rss_anonymous"), MIB);
    let warnings = scenario.trace("trace.bin").meta.warnings;
    assert!(
        warnings.concat().contains("forked a child that could not write a trace"),
        "{warnings:?}"
    );
}
