//! `analyze export`: every format carries the numbers that `sites` gives.

use std::collections::HashMap;
use std::io::Read;

use serde_json::Value;
use tracemalloc_tests::{KEYS, Scenario};

/// The blocks of `hold_much`, `round_up` and `leak`.
const PEAK_LIVE: u64 = 4_000_000 + 19_900 + 3500;

fn export(scenario: &Scenario, args: &[&str]) -> String {
    scenario.analyze(&["export", "--format"]).args(args).succeeds().stdout
}

#[test]
fn folded_stacks_add_up_under_every_key() {
    let scenario = Scenario::recorded(KEYS);
    for key in ["pinned", "live", "leaked", "count", "bytes", "temporary", "rounding"] {
        let folded = export(&scenario, &["folded", "--by", key]);
        let weights =
            folded.lines().map(|line| line.rsplit_once(' ').unwrap().1.parse::<u64>().unwrap());
        let unit = if ["count", "temporary"].contains(&key) { "count" } else { "bytes" };
        assert_eq!(
            scenario.json(&["sites", "--by", key])["total"][unit],
            weights.sum::<u64>(),
            "{key}"
        );
    }
    assert!(export(&scenario, &["folded"]).contains(";main;leak_directly;leak 2100\n"));
}

#[test]
fn ms_print_reads_the_massif_file() {
    let scenario = Scenario::recorded(KEYS);
    scenario.analyze(&["export", "-o", "massif.out"]).succeeds();
    let printed = scenario.run("ms_print").arg("massif.out").succeeds();
    assert_eq!(printed.stderr, "");
    assert!(printed.stdout.contains("(peak)"), "{}", printed.stdout);
    assert!(printed.stdout.contains("(4,000,000B) 0x0: hold_much (keys.c:"), "{}", printed.stdout);
    assert!(printed.stdout.contains("(4,023,400B) (heap allocation functions)"));
}

#[test]
fn a_rep_file_reads_back_as_the_same_calls() {
    let scenario = Scenario::recorded("tests/programs/symbols/collections.rs");
    scenario.analyze(&["export", "-o", "lab.rep"]).succeeds();
    let calls = |name| {
        let calls = scenario.events(name).into_iter().filter(|event| event.op.is_call());
        calls
            .map(|it| (it.released().is_some(), it.acquired().map(|_| it.size)))
            .collect::<Vec<_>>()
    };
    assert!(calls("lab.rep") == calls("trace.bin"));
    let text = std::fs::read_to_string(scenario.path("lab.rep")).unwrap();
    let header: Vec<usize> = text.lines().take(4).map(|line| line.parse().unwrap()).collect();
    assert_eq!(header[1..], [text.matches("a ").count(), text.lines().count() - 4, 1]);
    assert!(text.contains("\nr "));
}

#[test]
fn the_counters_keep_the_peak() {
    let scenario = Scenario::recorded(KEYS);
    let json: Value = serde_json::from_str(&export(&scenario, &["perfetto"])).unwrap();
    let live =
        json["traceEvents"].as_array().unwrap().iter().filter(|event| event["name"] == "live");
    assert!(live.clone().map(|event| event["ts"].as_f64().unwrap()).is_sorted());
    assert_eq!(live.map(|event| event["args"]["bytes"].as_u64().unwrap()).max(), Some(PEAK_LIVE));
}

#[test]
fn csv_has_a_row_for_each_call_or_site() {
    let scenario = Scenario::recorded(KEYS);
    let csv = export(&scenario, &["csv"]);
    let rows: Vec<Vec<&str>> = csv.lines().map(|line| line.split(',').collect()).collect();
    assert!(rows.iter().all(|row| row.len() == 12));
    assert_eq!(
        rows.len() - 1,
        scenario.events("trace.bin").iter().filter(|it| it.op.is_call()).count()
    );
    let frees =
        rows.iter().filter(|row| [row[2], row[5], row[9]] == ["free", "40000", "hold_much"]);
    assert_eq!(frees.count(), 100);
    let sites = export(&scenario, &["sites-csv"]);
    let first = sites.lines().nth(1).unwrap();
    assert!(first.starts_with("hold_much,") && first.ends_with(",4000000,100,4000000"), "{sites}");
}

fn varint(bytes: &mut &[u8]) -> u64 {
    let length = bytes.iter().position(|byte| byte & 128 == 0).unwrap() + 1;
    let digits = bytes.split_off(..length).unwrap();
    digits.iter().rev().fold(0, |number, digit| number << 7 | u64::from(digit & 127))
}

/// The length-delimited fields of a protocol buffer, by tag.
fn fields(mut bytes: &[u8]) -> HashMap<u64, Vec<&[u8]>> {
    let mut fields: HashMap<u64, Vec<&[u8]>> = HashMap::new();
    while !bytes.is_empty() {
        let (key, number) = (varint(&mut bytes), varint(&mut bytes));
        if key & 7 == 2 {
            fields.entry(key >> 3).or_default().push(bytes.split_off(..number as usize).unwrap());
        }
    }
    fields
}

#[test]
fn a_pprof_profile_holds_every_key() {
    let scenario = Scenario::recorded(KEYS);
    scenario.analyze(&["export", "-o", "heap.pb.gz", "--at", "peak-live"]).succeeds();
    let (file, mut bytes) = (std::fs::File::open(scenario.path("heap.pb.gz")).unwrap(), Vec::new());
    flate2::read::GzDecoder::new(file).read_to_end(&mut bytes).unwrap();
    let (profile, mut sums) = (fields(&bytes), [0; 8]);
    for sample in &profile[&2] {
        let mut values = fields(sample)[&2][0];
        sums.iter_mut().for_each(|sum| *sum += varint(&mut values));
    }
    let [allocations, allocated, blocks, live, _, _, leaked, temporaries] = sums;
    assert_eq!([allocations, allocated], [23_005, 15_000_000 + PEAK_LIVE]);
    assert_eq!([blocks, live, leaked, temporaries], [20_005, PEAK_LIVE, 3500, 3000]);
    assert!(profile[&6][0].is_empty() && profile[&6].contains(&&b"hold_much"[..]));
}

#[test]
fn a_failed_export_loses_nothing() {
    let scenario = Scenario::recorded(KEYS);
    scenario.write("old.folded", "old");
    for args in [
        &["-o", "old.folded", "--at", "no-such-marker"][..],
        &["-o", "trace.bin", "--format", "csv"],
        &["--format", "rep", "--thread", "1"],
        &["-o", "what.txt"],
    ] {
        scenario.analyze(&["export"]).args(args).exits_with(2);
    }
    assert_eq!(std::fs::read(scenario.path("old.folded")).unwrap(), b"old");
    assert!(scenario.trace("trace.bin").meta.complete());
    assert_eq!(scenario.files(""), ["keys", "old.folded", "trace.bin"]);
}
