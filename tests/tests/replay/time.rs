//! The recorded time passes in a replay, quiet time too, and nobody waits for it.

use serde_json::Value;
use tracemalloc::{Event, Op};
use tracemalloc_tests::Scenario;

use crate::support::{MIB, by, number, replay_with, scenario_of};

const MILLISECOND: u64 = 1_000_000;
const SECOND: u64 = 1000 * MILLISECOND;

fn at(time: u64, event: Event) -> Event {
    Event { time, ..event }
}

/// Four threads fill 40 MiB in a second and free nearly all in the next. Then comes `afterwards`.
fn burst(afterwards: impl IntoIterator<Item = Event>) -> Scenario {
    let blocks = (1..=40_000).map(|block: u64| (block, 1 + (block / 100 % 4) as u32));
    let allocations = blocks.clone().map(|(block, thread)| {
        at(block * SECOND / 40_000, by(thread, Op::Malloc, block << 12, 1000))
    });
    let frees = blocks.filter(|(block, _)| block % 2500 != 0).map(|(block, thread)| {
        at(SECOND + block * SECOND / 40_000, by(thread, Op::Free, block << 12, 0))
    });
    scenario_of(allocations.chain(frees).chain(afterwards))
}

fn quiet_until(time: u64) -> [Event; 1] {
    [at(time, by(1, Op::Rss, 0, 0))]
}

fn final_mib(scenario: &Scenario, name: &str) -> u64 {
    number(&replay_with(scenario, &[name], &[])["results"][0]["final_rss_bytes"]) / MIB
}

#[test]
fn an_allocators_own_thread_wakes_at_the_recorded_times() {
    let malloc = |seconds: u64| at(seconds * SECOND, by(1, Op::Malloc, seconds * 16, 8));
    let scenario =
        scenario_of([5, 15, 16, 45].map(malloc).into_iter().chain(quiet_until(3600 * SECOND)));
    scenario.compile_as("janitor.so", "tests/programs/replay/janitor.c", &["-shared", "-fPIC"]);
    assert_eq!(replay_with(&scenario, &["./janitor.so"], &[])["results"][0]["status"], "completed");
    let log = std::fs::read_to_string(scenario.path("times.log")).unwrap();
    let lines: Vec<&str> = log.lines().collect();
    assert_eq!(lines[..6], ["10 1", "20 3", "30 3", "40 3", "50 4", "60 4"]);
    assert_eq!(lines.last(), Some(&"3600 4"));
}

#[test]
fn jemalloc_purges_in_quiet_time_only_with_its_background_thread() {
    let background = "jemalloc:background_thread=true";
    let [soon, later] = [2, 3600].map(|seconds| burst(quiet_until(seconds * SECOND)));
    assert!(final_mib(&soon, background) > 30);
    assert!(final_mib(&later, background) < 8);
    assert_eq!(final_mib(&later, "jemalloc"), final_mib(&soon, "jemalloc"));
    assert!(final_mib(&later, "jemalloc") > 20);
}

#[test]
fn a_periodic_trim_comes_in_quiet_time_too() {
    let scenario = burst([at(60 * SECOND, by(1, Op::Malloc, 16, 30 * MIB))]);
    let peak = |name| number(&replay_with(&scenario, &[name], &[])["results"][0]["peak_rss_bytes"]);
    assert!(peak("glibc:trim=30s") < 45 * MIB);
    assert!(peak("glibc:trim=90s") > 60 * MIB);
}

#[test]
fn every_replay_gives_the_same_figures() {
    let traffic = (2000..6000).flat_map(|tick| {
        let (time, thread) = (tick * MILLISECOND, 1 + tick as u32 % 4);
        [at(time, by(thread, Op::Malloc, 16, 50 * tick)), at(time, by(thread, Op::Free, 16, 0))]
    });
    let scenario = burst(traffic);
    let names = ["glibc", "jemalloc", "jemalloc:background_thread=true", "tcmalloc", "mimalloc"];
    let replay = || replay_with(&scenario, &names, &[]);
    let (first, second) = (replay(), replay());
    for (index, name) in names.into_iter().enumerate() {
        let figure = |report: &Value| number(&report["results"][index]["final_rss_bytes"]);
        // A container may not let a worker turn off the randomisation of addresses.
        assert!(figure(&first).abs_diff(figure(&second)) < MIB, "{name}");
    }
}
