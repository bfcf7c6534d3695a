//! The screen, several traces, mistakes, and agreement with the other commands.

use serde_json::{Value, json};
use tracemalloc_tests::{Running, Scenario, source};

use crate::support::{JEMALLOC, MIB, number, recorded, reported_rss, with};

fn names(answer: &Value) -> Vec<&Value> {
    answer["cures"].as_array().unwrap().iter().map(|cure| &cure["name"]).collect()
}

#[test]
fn every_command_gives_the_same_answer_every_time() {
    let file = if tracemalloc_tests::aligned_case_wastes() { "aligned" } else { "threshold" };
    let scenario = recorded(&format!("tests/cases/{file}.c"), &[], &[]);
    let [why, again, replay, frag] =
        ["why", "why", "replay", "frag"].map(|it| scenario.json(&[it]));
    assert_eq!(names(&why), names(&again));
    assert_eq!(names(&why), names(&replay));
    let best = &why["cures"][0];
    assert_eq!(
        (&replay["verdict"]["allocator"], &replay["verdict"]["setting"]),
        (&best["name"], &best["setting"])
    );
    assert_eq!((&why["findings"], &why["memory"]), (&frag["findings"], &frag["memory"]));

    let setting = best["setting"].as_str().unwrap();
    assert!(
        scenario
            .analyze(&["report", "-o", "-"])
            .succeeds()
            .stdout
            .contains(&format!("\"setting\":\"{setting}"))
    );
    let screen = scenario.analyze(&["why"]).succeeds().stdout;
    assert!(screen.lines().take(7).any(|line| line.trim() == setting), "{screen}");
    let fits = |line: &str| line.chars().count() <= 100 || line.contains("LD_PRELOAD=");
    assert!(screen.lines().count() <= 40 && screen.lines().all(fits), "{screen}");
}

#[test]
fn the_line_to_paste_is_the_whole_cure() {
    let preload = format!("{}:libm.so.6", JEMALLOC.1);
    let old = [("LD_PRELOAD", &*preload), ("MALLOC_CONF", "narenas:2"), ("PYTHONMALLOC", "malloc")];
    let scenario = recorded("tests/cases/arenas.c", &[], &old);
    let cure = &scenario.json(&["replay", "--with", "glibc:arena_max=1"])["cures"][0];
    let expected = json!({
        "LD_PRELOAD": "libm.so.6", "MALLOC_ARENA_MAX": "1", "MALLOC_CONF": null, "PYTHONMALLOC": "malloc"
    });
    assert_eq!(cure["environment"], expected);
    let line = format!("{} ./program", cure["setting"].as_str().unwrap());
    let pasted = with(scenario.run("sh").args(["-c", &line]), &old).succeeds();
    assert!(reported_rss(&pasted.stdout) < 20 * MIB, "{line}");
}

#[test]
fn a_program_that_is_linked_to_an_allocator_can_be_cured_too() {
    let scenario = Scenario::new();
    scenario.compile("tests/cases/arenas.c", &["-Wl,--no-as-needed", "-l:libjemalloc.so.2"]);
    scenario.analyze(&["record", "--", "./arenas"]).succeeds();
    let cured = |cure: &Value| {
        let line = format!("{} ./arenas", cure["setting"].as_str().unwrap());
        reported_rss(&scenario.run("sh").args(["-c", &line]).succeeds().stdout)
    };
    let own = &scenario.json(&["why"])["cures"][0];
    assert!(cured(own) < 25 * MIB && own["environment"].get("LD_PRELOAD").is_none(), "{own}");
    let other = &scenario.json(&["replay", "--with", "glibc:arena_max=1"])["cures"][0];
    assert!(cured(other) < 25 * MIB && other["costs"].to_string().contains("linked to"), "{other}");
}

#[test]
fn a_replay_that_disagrees_with_the_recording_makes_the_answer_uncertain() {
    let scenario = Scenario::new();
    // A trace does not show a setting that is compiled in.
    scenario.write("setting.c", r#"const char *malloc_conf = "dirty_decay_ms:-1";"#);
    scenario.compile("tests/cases/idle_after_burst.c", &["setting.c", "-rdynamic"]);
    with(scenario.analyze(&["record", "--", "./idle_after_burst"]), &[JEMALLOC]).succeeds();
    let [why, replay] = ["why", "replay"].map(|command| scenario.json(&[command]));
    assert_eq!((&why["uncertain"], &replay["verdict"]["uncertain"]), (&json!(true), &json!(true)));
    assert!(why["answer"].as_str().unwrap().contains("uncertain"), "{why:#}");
}

#[test]
fn another_moment_can_be_judged() {
    let scenario = recorded("tests/cases/threshold.c", &[], &[]);
    let row = |at| {
        scenario.json(&["replay", "--with", "glibc:mmap_threshold=128K", "--at", at])["results"][0]
            .clone()
    };
    assert!(number(&row("peak-live")["judged_rss_bytes"]) > 80 * MIB);
    assert!(number(&row("end")["judged_rss_bytes"]) < 3 * MIB);
}

#[test]
fn of_several_processes_the_one_that_matters_is_answered_for() {
    let scenario = Scenario::new();
    scenario.compile("tests/cases/threshold.c", &[]);
    scenario.analyze(&["record", "--", "sh", "-c", "ls; ./threshold; true"]).succeeds();
    for arguments in [&["why"][..], &["why", "."]] {
        let screen = scenario.analyze(arguments).succeeds().stdout;
        assert!(
            screen.starts_with("threshold (process ") && screen.contains("most memory at stake"),
            "{screen}"
        );
    }
    let wrapper = scenario.analyze(&["why", "trace.bin"]).succeeds().stdout;
    assert!(wrapper.contains("Another process of this run, threshold"), "{wrapper}");
}

#[test]
fn a_released_trace_and_a_missing_allocator_are_no_obstacle() {
    let scenario = recorded("tests/cases/threshold.c", &[], &[]);
    scenario.analyze(&["why"]).arg(source("tests/released/1/checked.bin")).succeeds();
    let why = scenario.json(&["why", "--library-dir", "."]);
    assert_eq!(why["cures"][0]["name"], "glibc:mmap_threshold=128K");
    assert!(why["caveats"][0].as_str().unwrap().contains("libjemalloc2"), "{why:#}");
}

#[test]
fn finished_rows_are_shown_at_once_and_kept_on_an_interrupt() {
    let scenario = recorded("tests/cases/threshold.c", &[], &[]);
    scenario.write("stuck.c", "#include <unistd.h>\nvoid *malloc(size_t n) { for (;;) sleep(n); }");
    scenario.run("gcc").args(["-shared", "-fPIC", "-o", "stuck.so", "stuck.c"]).succeeds();
    let arguments =
        ["replay", "--with=glibc:mmap_threshold=128K", "--with=./stuck.so", "--timeout=1h"];
    let mut replay = scenario.analyze(&arguments).start();
    replay.wait_for("  glibc:mmap_threshold=128K");
    replay.wait_for("  glibc  ");
    replay.signal(libc::SIGINT);
    let finished = replay.finish();
    assert_eq!(finished.status.code(), Some(130));
    let screen = finished.stdout;
    assert!(
        screen.contains("MALLOC_MMAP_THRESHOLD_=131072") && screen.contains("interrupted"),
        "{screen}"
    );
}

/// A server that has freed its burst, and its process id.
fn untraced_server(scenario: &Scenario) -> (Running, String) {
    scenario.compile("tests/programs/why/burst.c", &[]);
    let server = scenario.run("sh").args(["-c", "echo $$ >pid; exec ./burst"]).start();
    server.wait_for("ready");
    let pid = std::fs::read_to_string(scenario.path("pid")).unwrap();
    (server, pid.trim().into())
}

#[test]
fn a_running_process_gets_findings_and_no_tested_cure() {
    let scenario = Scenario::new();
    let (_server, pid) = untraced_server(&scenario);
    let why = scenario.json(&["why", "--pid", &pid]);
    assert_eq!(
        (&why["findings"][0]["kind"], &why["conclusion"]),
        (&json!("releasable"), &json!("untested"))
    );
    assert!(number(&why["findings"][0]["bytes"]).abs_diff(60_000_000) < MIB, "{why:#}");
    assert_eq!((&why["cures"], &why["trace"]), (&json!([]), &Value::Null));
}

#[test]
fn waste_from_before_attaching_is_not_called_incurable() {
    let scenario = Scenario::new();
    let (_server, pid) = untraced_server(&scenario);
    scenario.analyze(&["record", "--duration", "200ms", "--pid", &pid]).succeeds();
    let why = scenario.json(&["why"]);
    assert_eq!(why["conclusion"], "untested", "{why:#}");
    assert!(why["answer"].as_str().unwrap().contains("older than this trace"), "{why:#}");
}

#[test]
fn mistakes_say_what_to_do() {
    let scenario = Scenario::new();
    for (arguments, hint) in [
        ("why", "analyze why -- COMMAND"),
        ("why --verify", "COMMAND"),
        ("why -- ./missing", "no such program"),
        ("why missing.bin", "missing.bin"),
    ] {
        let refusal = scenario.analyze(&[]).args(arguments.split(' ')).exits_with(2);
        assert!(refusal.stderr.contains(hint), "{}", refusal.stderr);
    }
}
