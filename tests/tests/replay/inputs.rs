//! Traces that lack something, and arguments that are wrong.

use serde_json::Value;
use tracemalloc_tests::Scenario;

use crate::support::{number, scenario_of};

#[test]
fn a_trace_without_addresses_threads_or_rss_replays_everywhere() {
    let scenario = Scenario::new();
    scenario.write("lab.rep", "0\n2\n4\n1\na 0 8000000\na 1 100\nr 1 2000000\nf 0\n");
    let report = scenario.json(&["replay", "lab.rep"]);
    assert_eq!(report["recorded"]["peak_rss_bytes"], Value::Null);
    assert!(report["warnings"][0].as_str().unwrap().contains("no threads"));
    for row in report["results"].as_array().unwrap() {
        assert!((9_500_000..20_000_000).contains(&number(&row["peak_rss_bytes"])), "{row}");
    }
    let refusal = scenario.analyze(&["replay", "lab.rep", "--with", "glibc:trim=1s"]).exits_with(2);
    assert!(refusal.stderr.contains("trim=64M"));
}

#[test]
fn mistakes_name_the_choices() {
    let scenario = scenario_of([]);
    scenario.analyze(&["replay"]).succeeds();
    scenario.analyze(&["replay", "--rank", "--smallest-heap", "--rounds", "2"]).succeeds();
    scenario.analyze(&["replay", "--with", "Embedded"]).succeeds();
    for (arguments, hint) in [
        ("--with jemaloc", "jemalloc, tcmalloc"),
        ("--with glibc:arenas=1", "arena_max"),
        ("--with glibc:top_pad=lots", "64K"),
        ("--with first-fit:order=up", "lifo"),
        ("--with segregated:max=1M", "cannot replay on segregated:max=1M"),
        ("--with ./none.so", "no malloc library"),
        ("--with glibc --policy-only", "--policy-only"),
        ("--with glibc --rank", "--with embedded"),
        ("--locks fine", "--accesses"),
    ] {
        let refusal = scenario.analyze(&["replay"]).args(arguments.split(' ')).exits_with(2);
        assert!(refusal.stderr.contains(hint), "{}", refusal.stderr);
    }
}
