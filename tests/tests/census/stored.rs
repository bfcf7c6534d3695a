//! The first traces with censuses must open whole for ever. Never write them again.
//!
//! They are of `programs/census/known.c`, from which the figures follow.

use serde_json::Value;
use tracemalloc_tests::{Scenario, source};

use crate::support::{MIB, assert_near};

fn memory(name: &str) -> Value {
    let path = source(&format!("tests/released/1-censuses/{name}"));
    Scenario::new().json(&["frag", path.to_str().unwrap()])["memory"].take()
}

/// The scenario `shared`, killed together with `analyze record`.
#[test]
fn censuses_beside_a_trace() {
    assert_eq!(memory("killed.bin")["parts"]["shared"], 7 * MIB);
}

/// The scenario `caches`, whose 6 threads each touch a page of each of 100 blocks.
#[test]
fn caches_and_arena_tops() {
    let memory = memory("threads.bin");
    assert_eq!(memory["arena_top_bytes"], 6 * 100 * 4096);
    assert!(memory["parts"]["cached"].as_u64().unwrap() >= 30 * 512 + 150 * 48);
}

/// The scenario `copying`.
#[test]
fn a_forked_child() {
    let memory = memory("child.bin");
    assert_eq!([&memory["parts"]["mappings"], &memory["parts"]["live"]], [40 * MIB, 20 * MIB]);
    assert_near(memory["anonymous_bytes"].as_u64().unwrap(), 60 * MIB, MIB / 4);
}
