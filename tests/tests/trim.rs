//! The library that trims.

use tracemalloc_tests::{Run, Scenario};

fn built() -> Scenario {
    let scenario = Scenario::new();
    scenario.compile("tests/programs/trim/service.c", &["-Wall", "-Wextra", "-Werror"]);
    scenario
}

fn library(scenario: &Scenario) -> String {
    scenario.analyze(&["lib", "--trim"]).succeeds().stdout.trim().into()
}

fn trimmed(scenario: &Scenario, mode: &str) -> Run {
    let run = scenario.run("./service").arg(mode).env("LD_PRELOAD", library(scenario));
    run.env("MALLOC_TRIM_PERIOD", "50ms")
}

#[test]
fn a_quiet_process_gives_its_pages_back_and_so_do_its_children() {
    let scenario = built();
    scenario.run("./service").args(["quiet", "300"]).exits_with(1);
    for mode in ["quiet", "fork", "exec"] {
        assert_eq!(trimmed(&scenario, mode).succeeds().stderr, "");
    }
    assert_eq!(scenario.files(""), ["service"]);
}

#[test]
fn its_thread_takes_no_signal_keeps_nothing_alive_and_steps_aside() {
    let scenario = built();
    trimmed(&scenario, "signal").succeeds();
    trimmed(&scenario, "alone").succeeds();
    let ended = trimmed(&scenario, "main-ends").env("MALLOC_TRIM_PERIOD", "1h").succeeds();
    assert_eq!(ended.stdout, "finished\n");
}

#[test]
fn the_period_is_heeded_and_a_wrong_one_is_named() {
    let scenario = built();
    trimmed(&scenario, "quiet").arg("1500").env("MALLOC_TRIM_PERIOD", "1h").exits_with(1);
    let wrong = trimmed(&scenario, "quiet").env("MALLOC_TRIM_PERIOD", "often").succeeds();
    assert!(wrong.stderr.contains("MALLOC_TRIM_PERIOD is not a time"), "{}", wrong.stderr);
}

#[test]
fn it_starts_no_thread_when_off_or_under_another_allocator() {
    let scenario = built();
    let threads = |run: Run| run.succeeds().stdout;
    assert_eq!(threads(trimmed(&scenario, "threads")), "2\n");
    assert_eq!(threads(trimmed(&scenario, "threads").env("MALLOC_TRIM_PERIOD", "0")), "1\n");
    for other in ["libjemalloc.so.2", "libtcmalloc_minimal.so.4"] {
        let both = format!("{}:{other}", library(&scenario));
        assert_eq!(threads(trimmed(&scenario, "threads").env("LD_PRELOAD", both)), "1\n");
    }
}

#[test]
fn a_lone_analyze_unpacks_it_outside_the_cache() {
    let scenario = Scenario::with_lone_analyze();
    let lib = scenario.run("bin/analyze").args(["lib", "--trim"]).env("XDG_DATA_HOME", "");
    let path = lib.env("HOME", scenario.dir()).succeeds().stdout;
    assert!(path.contains("/.local/share/tracemalloc/"), "{path}");
    assert_eq!(std::fs::read(path.trim()).unwrap()[..4], *b"\x7fELF");
}
