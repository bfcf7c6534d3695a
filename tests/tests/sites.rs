//! `analyze sites`: keys, moments, filters and suppressions.

use serde_json::{Value, json};
use tracemalloc::{Event, Op};
use tracemalloc_tests::{KEYS, Scenario};
use tracemalloc_trace::{STACK_ROOT, Writer};

/// Each site's function, bytes and count.
fn ranking(scenario: &Scenario, flags: &str) -> Value {
    let args: Vec<&str> = ["sites"].into_iter().chain(flags.split_whitespace()).collect();
    let sites = scenario.json(&args)["sites"].as_array().unwrap().clone();
    sites.iter().map(|site| json!([site["function"], site["bytes"], site["count"]])).collect()
}

#[test]
fn the_survivors_are_blamed_and_not_the_largest_owner() {
    let scenario = Scenario::recorded("tests/cases/survivors.c");
    let pinning = &scenario.json(&["sites"])["sites"][0];
    assert_eq!((&pinning["function"], &pinning["line"]), (&json!("remember_key"), &json!(10)));
    assert_eq!(pinning["live_bytes"], 33_334 * 24);
    // The rows took 400,000 chunks of 256 bytes, and every page of theirs holds a key.
    assert!(pinning["bytes"].as_u64().unwrap().abs_diff(400_000 * 256) < 16_384, "{pinning}");
    assert_eq!(ranking(&scenario, "--by live")[0], json!(["parse_row", 96_000_000, 400_000]));
    assert_eq!(
        ranking(&scenario, "--by live --at end")[0],
        json!(["load_table", 20_000_000, 20_000])
    );
    let text = scenario.analyze(&["sites", "--top", "1"]).succeeds().stdout;
    assert!(
        text.contains("remember_key (survivors.c:10)") && !text.contains("load_table"),
        "{text}"
    );
}

#[test]
fn each_key_has_its_own_leader() {
    let scenario = Scenario::recorded(KEYS);
    for (key, leader) in [
        ("live", json!(["hold_much", 4_000_000, 100])),
        ("count", json!(["round_up", 19_900, 19_900])),
        ("bytes", json!(["use_briefly", 15_000_000, 3000])),
        ("temporary", json!(["use_briefly", 15_000_000, 3000])),
        ("rounding", json!(["round_up", 19_900 * 31, 19_900])),
        ("leaked", json!(["leak", 3500, 5])),
    ] {
        assert_eq!(ranking(&scenario, &format!("--by {key}"))[0], leader, "{key}");
    }
    let through = ranking(&scenario, "--by count --function leak_on_purpose");
    assert_eq!(through, json!([["leak", 1400, 2]]));
}

#[test]
fn the_runtimes_own_leaks_are_set_apart() {
    let scenario = Scenario::recorded(KEYS);
    assert_eq!(
        ranking(&scenario, "--by leaked"),
        json!([["leak", 3500, 5], ["in_thread", 333, 1]])
    );
    let apart = scenario.json(&["sites", "--by", "leaked"])["runtime_leaks"]["bytes"].as_u64();
    let all = scenario.json(&["sites", "--by", "leaked", "--runtime-leaks"]);
    assert!(apart > Some(4096));
    assert_eq!(all["total"]["bytes"], 3833 + apart.unwrap());
}

#[test]
fn suppressions_match_any_frame_however_the_file_was_saved() {
    let scenario = Scenario::recorded(KEYS);
    let text = "# known\r\n  leak:on_purpose$ \r\n\r\nleak:^in_*ead\r\n";
    let utf16: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        scenario.write("lsan.supp", bytes);
        assert_eq!(
            ranking(&scenario, "--by leaked --suppressions lsan.supp"),
            json!([["leak", 2100, 3]])
        );
    }
    let json = scenario.json(&["sites", "--by", "leaked", "--suppressions", "lsan.supp"]);
    assert_eq!(json["suppressed"][1], json!({"pattern": "on_purpose$", "bytes": 1400, "count": 2}));
    scenario.write("lsan.supp", "leak:a\nrace:b\n");
    let error = scenario.analyze(&["sites", "--suppressions", "lsan.supp"]).exits_with(2).stderr;
    assert!(error.contains("lsan.supp: line 2"), "{error}");
}

/// One call a second, from sites 0x1 to 0x4, with markers at 2.5 s and 5.5 s.
fn made_up() -> Scenario {
    let mut writer = Writer::new(Vec::new()).unwrap();
    writer.note("process", |note| _ = note.text("has", "stacks").text("has", "time")).unwrap();
    writer.note("marker", |note| _ = note.number("id", 1).text("name", "lap")).unwrap();
    let stacks = [1, 2, 3, 4].map(|address| writer.frame(STACK_ROOT, 0, address).unwrap());
    let malloc = |site: u64, size, thread| Event {
        stack: stacks[site as usize - 1],
        thread,
        ..Event::new(Op::Malloc, site, size)
    };
    let (free, lap) = (|site| Event::new(Op::Free, site, 0), Event::new(Op::Marker, 1, 0));
    for (tenths, event) in [
        (10, malloc(1, 10, 1)),
        (20, malloc(2, 200, 1)),
        (25, lap),
        (30, malloc(3, 3000, 2)),
        (40, free(2)),
        (50, free(1)),
        (55, lap),
        (60, malloc(4, 40, 1)),
    ] {
        writer.event(&Event { time: tenths * 100_000_000, ..event }).unwrap();
    }
    let scenario = Scenario::new();
    scenario.write("trace.bin", writer.finish().unwrap());
    scenario
}

#[test]
fn moments_and_filters_choose_the_blocks() {
    let scenario = made_up();
    for (flags, expected) in [
        ("", "0x3 0x2 0x1"),
        ("--by live --at lap", "0x2 0x1"),
        ("--by live --at 4.5s", "0x3 0x1"),
        ("--by bytes", "0x3 0x2 0x4 0x1"),
        ("--by bytes --at peak-live", "0x3 0x2 0x1"),
        ("--by leaked", "0x3 0x4"),
        ("--by leaked --at lap#2", "0x3"),
        ("--by temporary", "0x2"),
        ("--by temporary --at lap", ""),
        ("--by bytes --thread 1", "0x2 0x4 0x1"),
        ("--by bytes --min-size 40 --max-size 1K", "0x2 0x4"),
        ("--by bytes --from lap --to lap#2", "0x3"),
        ("--by bytes --from 1.5s --to 1h", "0x3 0x2 0x4"),
        ("--by live --to 1s", "0x1"),
    ] {
        let sites = ranking(&scenario, flags);
        let names: Vec<_> =
            sites.as_array().unwrap().iter().map(|it| it[0].as_str().unwrap()).collect();
        assert_eq!(names.join(" "), expected, "{flags}");
    }
}

#[test]
fn what_cannot_be_told_is_refused() {
    let scenario = made_up();
    for (flags, cause) in [
        (&["--by", "pinned"][..], "no pinned bytes"),
        (&["--at", "lap#3"], "ends before"),
        (&["--from", "lap#2", "--to", "lap"], "swap"),
    ] {
        let error = scenario.analyze(&["sites"]).args(flags).exits_with(2).stderr;
        assert!(error.contains(cause), "{error}");
    }
    scenario.run(scenario.compile(KEYS, &[])).traced().env("TRACEMALLOC_STACKS", "0").succeeds();
    assert!(scenario.analyze(&["sites"]).exits_with(2).stderr.contains("no call stacks"));
}
