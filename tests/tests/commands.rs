//! `sizes`, `timeline`, `dump` and `lifetimes`, on events worked out on paper.

mod made_up;

use made_up::{EVERYTHING, example, scenario};
use serde_json::{Value, json};
use tracemalloc::{Event, Op};
use tracemalloc_tests::analyze_path;

fn column(rows: &Value, key: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[key].clone()).collect()
}

#[test]
fn sizes_are_exact() {
    let scenario = scenario(EVERYTHING, &example());
    let sizes = &scenario.json(&["sizes"])["sizes"];
    assert_eq!(
        [column(sizes, "size"), column(sizes, "count")],
        [json!([1024, 3072]), json!([2, 1])]
    );
    let screen = scenario.analyze(&["sizes"]).succeeds().stdout;
    assert!(screen.contains("  1.00 KiB      2  66.7%  2.00 KiB      64 B  █"), "{screen}");
}

#[test]
fn top_keeps_the_most_frequent_sizes_in_json() {
    let sizes = (1..=12).chain([12, 12, 7]).zip(1..);
    let events: Vec<Event> = sizes.map(|(size, n)| Event::new(Op::Malloc, n * 16, size)).collect();
    let scenario = scenario(EVERYTHING, &events);
    assert_eq!(column(&scenario.json(&["sizes"])["sizes"], "size"), Value::from_iter(1..=12));
    let top = scenario.json(&["sizes", "--top", "2"]);
    assert_eq!(
        [&column(&top["sizes"], "size"), &top["total"]["count"]],
        [&json!([7, 12]), &json!(15)]
    );
}

#[test]
fn timeline_has_a_row_for_each_call() {
    let every_event = ["timeline", "--every-event", "--csv"];
    let expected = "\
allocated_total,live_allocated,live_requested,heap,time_ns,rss,calls
1024,1040,1024,8192,2000,,1
2048,2112,2048,8192,3000,,2
5120,4160,4096,16384,5000,,3
5120,4160,4096,16384,6000,,4
5120,3088,3072,16384,7000,,5
5120,3088,3072,16384,8000,,6
";
    assert_eq!(scenario(EVERYTHING, &example()).analyze(&every_event).succeeds().stdout, expected);
    let bare = scenario(&[], &example());
    let plain = bare.analyze(&["timeline"]).succeeds().stdout;
    assert!(
        plain.starts_with("# allocated_total ")
            && plain.contains("\n1024 NaN 1024 NaN NaN NaN 1\n")
    );
    assert_eq!(bare.json(&["timeline"])["points"][0]["heap"], Value::Null);
}

#[test]
fn dump_shows_every_field() {
    let scenario = scenario(EVERYTHING, &example());
    let events = &scenario.json(&["dump"])["events"];
    let realloc = json!({
        "index": 5, "time_ns": 5000, "start_ns": 4500, "end_ns": 5000, "thread": 1, "op": "realloc",
        "address": "0x2000", "size": 3072, "allocated": 3088, "pool": 0, "stack": null,
        "old_address": "0x10", "alignment": null, "failed": false, "heap": 16384,
    });
    assert_eq!(events[4], realloc);
    let text = scenario.analyze(&["dump"]).succeeds().stdout;
    let lines: Vec<String> =
        text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(lines[3], "0.000002700 0.000003000 2 memalign 0x800 1024 1072 8192 0 align=64");
    assert_eq!(lines[7], "0.000007000 0.000007700 1 free 0x800 1024 1072 16384 0");
    assert!(lines[6].ends_with("failed") && lines[8].ends_with("unmatched"));
}

#[test]
fn dump_filters() {
    let scenario = scenario(EVERYTHING, &example());
    for (filter, indexes) in [
        ("--op malloc,realloc", json!([2, 5, 6])),
        ("--thread 2", json!([3])),
        ("--min-size 1K --max-size 2K", json!([2, 3, 7])),
        ("--from 3us --to 5us", json!([3, 4, 5])),
        ("--from peak-live", json!([5, 6, 7, 8])),
        ("--from 3us --to peak-heap", json!([3, 4, 5])),
        ("--from end --to 1h", json!([8])),
        ("--address 0x20", json!([2, 5])),
        ("--failed", json!([6])),
        ("--op free --top 1", json!([7])),
        ("--op marker", json!([])),
    ] {
        let args: Vec<&str> = ["dump"].into_iter().chain(filter.split(' ')).collect();
        assert_eq!(column(&scenario.json(&args)["events"], "index"), indexes, "{filter}");
    }
    assert!(scenario.analyze(&["dump", "--op", "maloc"]).exits_with(2).stderr.contains("malloc"));
}

#[test]
fn lifetimes_of_the_example() {
    let lifetimes = scenario(EVERYTHING, &example()).json(&["lifetimes"]);
    assert_eq!(lifetimes["never_freed"], json!({"count": 1, "bytes": 3072}));
    let expected = json!([{"min": 1000, "max": 9999, "count": 2, "bytes": 2048}]);
    assert_eq!(lifetimes["by_time_ns"], expected);
    assert_eq!(scenario(&[], &example()).json(&["lifetimes"])["by_time_ns"], Value::Null);
}

#[test]
fn output_into_head_ends_quietly() {
    let events: Vec<Event> = (1..50_000).map(|n| Event::new(Op::Malloc, n * 16, 16)).collect();
    let scenario = scenario(EVERYTHING, &events);
    for command in ["dump", "dump --json", "timeline --every-event"] {
        let script = format!("set -o pipefail; \"$0\" {command} | head -1");
        let finished = scenario.run("bash").args(["-c", &script]).arg(analyze_path()).succeeds();
        assert_eq!((finished.stdout.lines().count(), &*finished.stderr), (1, ""));
    }
}

#[test]
fn no_command_fails_on_empty_or_absurd_events() {
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut number = || [0, 1, 4096, 1 << 47, 1 << 63, u64::MAX, rng.u64(..)][rng.usize(..7)];
        let event = |index| Event {
            time: index as u64,
            old_address: number(),
            slack: number() as u32,
            stack: number() as u32,
            duration: number() as u32,
            pool: number() as u16,
            align_log2: number() as u8,
            ..Event::new(Op::ALL[(index * 7 + seed as usize) % Op::ALL.len()], number(), number())
        };
        let events: Vec<Event> = (0..seed as usize * 20).map(event).collect();
        let scenario = scenario(&[EVERYTHING, &["accesses", "stacks"]].concat(), &events);
        for command in ["frag", "sizes", "timeline", "dump", "lifetimes"] {
            assert!(!scenario.analyze(&[command]).succeeds().stdout.is_empty());
            assert_eq!(scenario.json(&[command])["complete"], true);
        }
    }
}
