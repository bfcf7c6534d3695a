//! A program's own pools get the account, the findings and the sites, and leave malloc's figures alone.

use serde_json::{Value, json};
use tracemalloc_tests::{Scenario, source};

const MIB: u64 = 1 << 20;
const SESSIONS: u64 = 32 * MIB / 64 / 128;

fn slabs(options: &[&str], arguments: &[&str]) -> Scenario {
    let (scenario, include) = (Scenario::new(), source("preload/include"));
    scenario.compile("tests/programs/pools/slabs.c", &["-I", include.to_str().unwrap()]);
    scenario.analyze(&["record"]).args(options).arg("./slabs").args(arguments).succeeds();
    scenario
}

fn pool(live: u64, rounding: u64, pinned: u64, releasable: u64) -> Value {
    json!([{ "name": "slabs", "live": live, "rounding": rounding, "pinned": pinned, "releasable": releasable }])
}

/// Every other page has one session.
fn pinned_by_pages() -> Value {
    pool(SESSIONS * 60, SESSIONS * 4, SESSIONS * (4096 - 64), 16 * MIB)
}

#[test]
fn memory_from_mmap_or_malloc_counts_once() {
    for origin in ["mmap", "malloc"] {
        let frag = slabs(&[], &[origin, "whole"]).json(&["frag"]);
        let expected = pool(SESSIONS * 60, SESSIONS * 4, 32 * MIB - SESSIONS * 64, 0);
        assert_eq!(frag["memory"]["pools"], expected);
        let parts = frag["memory"]["parts"].as_object().unwrap().values();
        assert_eq!(frag["memory"]["rss_bytes"], parts.map(|it| it.as_u64().unwrap()).sum::<u64>());
        assert!(frag["memory"]["anonymous_bytes"].as_u64().unwrap() < 34 * MIB, "{frag:#}");

        let [finding] = &frag["findings"].as_array().unwrap()[..] else { panic!("{frag:#}") };
        assert_eq!([&finding["kind"], &finding["pool"]], ["pinned", "slabs"]);
        assert_eq!(finding["site"]["function"], "open_session");
        assert!(frag["allocations"].as_u64().unwrap() < 50);
        assert_eq!(frag["final_live_bytes"].as_u64().unwrap() >= 32 * MIB, origin == "malloc");
    }
}

#[test]
fn pages_are_pinned_or_releasable_and_the_sites_agree() {
    let scenario = slabs(&[], &["mmap"]);
    assert_eq!(scenario.json(&["frag"])["memory"]["pools"], pinned_by_pages());
    let all = scenario.json(&["sites", "--at", "end"]);
    let alone = scenario.json(&["sites", "--at", "end", "--pool", "slabs"]);
    assert_eq!(all["pools"][0]["sites"], alone["sites"]);
    assert_eq!(alone["sites"][0]["bytes"], SESSIONS * (4096 - 64));
    assert_eq!(scenario.json(&["why"])["conclusion"], "not_the_allocator");
    for command in ["sizes", "lifetimes", "timeline", "heapmap"] {
        scenario.analyze(&[command, "--pool", "slabs"]).succeeds();
    }
    let page = scenario.analyze(&["report", "-o", "-"]).succeeds().stdout;
    assert!(page.contains("are of the pool slabs") && page.contains("parse_request"));
    let refusal = scenario.analyze(&["sizes", "--pool", "slab"]).exits_with(2).stderr;
    assert!(refusal.contains("has no pool slab; it has slabs"), "{refusal}");
}

#[test]
fn one_call_frees_every_block() {
    let frag = slabs(&[], &["mmap", "reset"]).json(&["frag"]);
    assert_eq!(frag["memory"]["pools"], pool(0, 0, 0, 32 * MIB));
    assert_eq!(frag["findings"][0]["kind"], "releasable");
}

#[test]
fn a_forked_child_and_a_folded_trace_have_the_same_blocks() {
    let forked = slabs(&[], &["mmap", "fork"]);
    let child = &forked.files("trace.slabs")[0];
    assert_eq!(forked.json(&["frag", child])["memory"]["pools"], pinned_by_pages());

    let folded = slabs(&["--keep", "16K"], &["mmap"]);
    assert!(folded.analyze(&["frag"]).succeeds().stderr.contains("are folded"));
    assert_eq!(folded.json(&["frag"])["memory"]["pools"], pinned_by_pages());
}

#[test]
fn a_sample_says_that_it_leaves_pools_out() {
    let printed = slabs(&["--sample", "16"], &["mmap"]).analyze(&["frag"]).succeeds();
    assert!(printed.stderr.contains("the pool slabs is left out"), "{}", printed.stderr);
}

#[test]
fn a_rust_allocator_reports_through_the_crate_and_runs_without_the_tracer() {
    let scenario = Scenario::new();
    let as_library = ["--crate-type=rlib", "--crate-name=tracemalloc_pool"];
    scenario.compile_as("libpool.rlib", "pool/src/lib.rs", &as_library);
    let uses_it = ["--extern", "tracemalloc_pool=libpool.rlib"];
    let program = scenario.compile("tests/programs/pools/own_allocator.rs", &uses_it);
    assert_eq!(scenario.run(&program).succeeds().stdout, "done\n");
    assert!(scenario.files("trace").is_empty());

    scenario.analyze(&["record"]).arg(&program).succeeds();
    let frag = scenario.json(&["frag"]);
    let (finding, parts) = (&frag["findings"][0], &frag["memory"]["parts"]);
    assert_eq!([&finding["kind"], &finding["pool"]], ["pinned", "bump"], "{frag:#}");
    assert_eq!(finding["site"]["function"], "own_allocator::remember");
    assert!(finding["bytes"].as_u64().unwrap().abs_diff(30_000_000) < 20_000, "{finding}");
    assert!(parts["mappings"].as_u64().unwrap() < MIB, "{parts}");

    let lines = "-Cdebuginfo=line-tables-only";
    scenario.compile_as("libpool.rlib", "pool/src/lib.rs", &[&as_library[..], &[lines]].concat());
    scenario.compile("tests/programs/pools/own_allocator.rs", &[&uses_it[..], &[lines]].concat());
    scenario.analyze(&["record"]).arg(&program).succeeds();
    let site = &scenario.json(&["frag"])["findings"][0]["site"];
    assert!(site["function"].as_str().unwrap().ends_with("remember"), "{site}");
}
