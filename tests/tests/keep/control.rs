use std::time::Duration;

use tracemalloc::Op;
use tracemalloc_tests::{Running, Scenario};

const QUIET: &str = "tests/programs/keep/quiet.c";

fn allocate(program: &Running, size: u64) {
    program.signal(libc::SIGUSR1);
    program.wait_for(&format!("before {}", size + 1));
}

/// The program's blocks by size, and the markers, pauses and resumptions by name.
fn story(scenario: &Scenario, name: &str) -> String {
    let trace = scenario.trace(name);
    let word = |event: &tracemalloc::Event| match event.op {
        Op::Malloc | Op::Inherited => Some(event.size.to_string()),
        Op::Marker => Some(trace.meta.markers[&event.address].clone()),
        Op::Pause | Op::Resume => Some(event.op.name().into()),
        _ => None,
    };
    Vec::from_iter(scenario.events(name).iter().filter_map(word)).join(" ")
}

#[test]
fn a_quiet_program_is_marked_paused_resumed_and_saved() {
    let scenario = Scenario::new();
    scenario.compile(QUIET, &[]);
    let mut program = scenario.analyze(&["record", "--paused", "./quiet"]).start();
    program.wait_for("before 1001");
    let pid = scenario.trace("trace.bin").meta.process.pid.to_string();
    let control = |words: &[&str]| scenario.analyze(&["control", &pid]).args(words).succeeds();

    allocate(&program, 1001);
    std::thread::sleep(Duration::from_millis(20));
    control(&["resume"]);
    allocate(&program, 1002);
    control(&["mark", "one"]);
    std::thread::sleep(Duration::from_millis(300));
    control(&["mark", "two"]);
    control(&["save", "copy.bin"]);
    control(&["pause"]);
    allocate(&program, 1003);
    allocate(&program, 1004);
    control(&["mark", "one"]);
    program.signal(libc::SIGUSR2);
    assert!(program.finish().status.success());

    assert_eq!(story(&scenario, "trace.bin"), "pause 1002 resume one two 1003 pause one");
    let events = scenario.events("trace.bin");
    let times: Vec<_> = events.iter().filter(|it| it.op == Op::Marker).map(|it| it.time).collect();
    assert!(times[1] - times[0] >= 300_000_000);

    assert_eq!(story(&scenario, "copy.bin"), "pause 1002 resume one two");
    let frag = scenario.json(&["frag", "copy.bin"]);
    assert!(frag["memory"]["time_ns"].as_u64().unwrap() > times[1] - 1_000_000, "{frag}");
    assert_eq!(scenario.json(&["frag", "--at", "one#2"])["final_live_bytes"], 1002 + 1003);
}

#[test]
fn a_forked_childs_copy_needs_no_parent_and_a_kill_loses_no_marker() {
    let (scenario, elsewhere) = (Scenario::new(), Scenario::new());
    let program = scenario.run(scenario.compile(QUIET, &[])).arg("fork").traced().start();
    program.wait_for("before 1001");
    let child = scenario.files("trace.quiet.").remove(0);
    let copy = elsewhere.path("copy.bin");
    for _ in 0..2 {
        scenario.analyze(&["control", &child, "save"]).arg(&copy).succeeds();
    }
    assert_eq!(story(&elsewhere, "copy.bin"), "1000");
    assert_eq!(elsewhere.trace("copy.bin").meta.warnings.len(), 1);

    let long = "n".repeat(255);
    let mark = || scenario.analyze(&["control", &child, "mark", &long]);
    (0..3).for_each(|_| _ = mark().succeeds());
    assert!(mark().exits_with(2).stderr.contains("no room for another marker"));
    let overwrite = scenario.analyze(&["control", &child, "save", "trace.bin"]).exits_with(2);
    assert!(overwrite.stderr.contains("no earlier copy"));
    drop(program);
    assert_eq!(story(&scenario, &child), format!("1000 {long} {long} {long}"));
    let refusal = scenario.analyze(&["control", "trace.bin", "pause"]).exits_with(2).stderr;
    assert!(refusal.contains("its process has ended"), "{refusal}");

    let untraced = scenario.analyze(&["control", &std::process::id().to_string(), "pause"]);
    assert!(untraced.exits_with(2).stderr.contains("not being recorded"));
}
