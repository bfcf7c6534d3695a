//! What holds for every command: flags mean the same, none is ignored in silence, and errors advise.

use tracemalloc::{Event, Op};
use tracemalloc_tests::{KEYS, Run, Scenario, analyze_path};
use tracemalloc_trace::Writer;

fn analyze(scenario: &Scenario, line: &str) -> Run {
    scenario.analyze(&line.split(' ').collect::<Vec<_>>())
}

/// All events have one time, so only their order tells what lies between two markers.
fn laps() -> Scenario {
    let mut writer = Writer::new(Vec::new()).unwrap();
    writer.note("process", |note| _ = note.text("has", "time")).unwrap();
    writer.note("marker", |note| _ = note.number("id", 1).text("name", "lap")).unwrap();
    for size in 1..=3 {
        for event in [Event::new(Op::Malloc, size * 16, size), Event::new(Op::Marker, 1, 0)] {
            writer.event(&Event { time: 1000, ..event }).unwrap();
        }
    }
    let scenario = Scenario::new();
    scenario.write("trace.bin", writer.finish().unwrap());
    scenario
}

#[test]
fn dump_takes_markers_as_sites_does() {
    let scenario = laps();
    let dump = scenario.json(&["dump", "--from", "lap", "--to", "lap#2"]);
    let indexes = dump["events"].as_array().unwrap().iter().map(|event| &event["index"]);
    assert!(indexes.eq(&[2, 3, 4]));
    for period in ["--from lap#2 --to lap", "--from 2us --to lap", "--from 2s --to 1s"] {
        assert!(
            analyze(&scenario, &format!("dump {period}")).exits_with(2).stderr.contains("swap")
        );
    }
}

#[test]
fn a_flag_without_effect_gets_a_warning() {
    let scenario = laps();
    for (line, flag) in [
        ("dump", "--skip=f"),
        ("dump", "--sysroot=."),
        ("dump", "--sites"),
        ("export -f rep", "--skip=f"),
        ("check --baseline b.json --update-baseline", "--top=1"),
        ("check --baseline b.json --junit out", "--markdown=out"),
        ("replay --with tlsf", "--locks=none"),
        ("replay --with tlsf", "--timeout=1s"),
        ("replay --with tlsf", "--memory-limit=1G"),
        ("replay --with tlsf", "--library-dir=."),
        ("replay --with tlsf", "--skip=f"),
        ("replay --with tlsf", "--points=5"),
        ("replay --with tlsf --csv", "--smallest-heap"),
    ] {
        assert_eq!(analyze(&scenario, line).succeeds().stderr, "", "{line}");
        let warning = analyze(&scenario, line).arg(flag).succeeds().stderr;
        let name = flag.split('=').next().unwrap();
        assert!(
            warning.starts_with(&format!("warning: {name} has no effect ")),
            "{line}: {warning}"
        );
    }
    for line in ["replay --locks none", "replay --with tlsf --points 5 --json"] {
        assert_eq!(analyze(&scenario, line).succeeds().stderr, "", "{line}");
    }
    let scenario = Scenario::recorded(KEYS);
    for (line, is_unused) in [
        ("sites", true),
        ("export -f folded", true),
        ("sites --by leaked", false),
        ("export -f pprof", false),
    ] {
        let warning = analyze(&scenario, line).arg("--runtime-leaks").succeeds().stderr;
        assert_eq!(warning.contains("--runtime-leaks has no effect"), is_unused, "{line}");
    }
}

#[test]
fn a_size_can_be_spelt_in_three_ways() {
    let scenario = Scenario::recorded(KEYS);
    for size in ["64M", "64MB", "64MiB"] {
        let json =
            |line: &str| scenario.json(&line.replace("SIZE", size).split(' ').collect::<Vec<_>>());
        assert_eq!(json("sites --by count --min-size SIZE")["total"]["count"], 0);
        assert_eq!(json("dump --top 1 --max-size SIZE")["events"][0]["op"], "malloc");
        for line in ["replay --with tlsf --heap-size SIZE", "replay --with tlsf:limit=SIZE"] {
            assert_eq!(json(line)["results"][0]["largest_allocatable"]["heap_bytes"], 64 << 20);
        }
        scenario.write("budget.toml", format!("peak_live = '{size}'"));
        assert_eq!(json("check --budget budget.toml")["traces"][0]["checks"][0]["limit"], 64 << 20);
    }
}

#[test]
fn a_dash_is_never_the_name_of_a_file() {
    let scenario = laps();
    let piped =
        scenario.run("sh").args(["-c", "cat trace.bin | \"$0\" sizes -"]).arg(analyze_path());
    assert_eq!(piped.succeeds().stdout, analyze(&scenario, "sizes").succeeds().stdout);
    let baseline = analyze(&scenario, "check --baseline - --update-baseline").succeeds().stdout;
    assert!(baseline.contains("tracemalloc-baseline"));
    analyze(&scenario, "record -o - true").exits_with(2);
    assert_eq!(scenario.files(""), ["trace.bin"]);
}

#[test]
fn an_error_says_what_to_do() {
    let scenario = laps();
    analyze(&scenario, "check --baseline b.json --update-baseline").succeeds();
    for (line, advice) in [
        ("frag /bin/sh", "it is a program, not a trace; record it"),
        ("diff b.json trace.bin", "it is a summary for `analyze check --baseline`; name a trace"),
        ("diff --at end --at end --at end", "give --at once or twice"),
        ("dump --min-size 2 --max-size 1", "swap them"),
        ("timeline --points 5", "at least 14"),
        ("check --budget gone.toml", "no such file; check its name"),
        ("export -f rep -o .", "it is a directory; name a file"),
        ("export -f rep -o gone/x", "its directory does not exist; create it"),
        ("record -o . true", "it is a directory; name a file"),
        ("record ./b.json", "chmod +x"),
        ("record --timing on -- true", "write --timing=on"),
        ("record --heap jemalloc true", "LD_PRELOAD"),
    ] {
        let error = analyze(&scenario, line).exits_with(2).stderr;
        assert!(error.contains(advice), "{line}: {error}");
    }
}
