//! The numbers of `frag`, on events worked out on paper.

mod made_up;

use made_up::{EVERYTHING, example, scenario};
use serde_json::{Value, json};
use tracemalloc::{Event, Op};

#[track_caller]
fn assert_has(found: &Value, expected: Value) {
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(found.get(key), Some(value), "{key}");
    }
}

#[test]
fn worked_example() {
    let frag = scenario(EVERYTHING, &example()).json(&["frag"]);
    let expected = json!({
        "schema": 1, "complete": true, "events": 6, "allocations": 3, "frees": 2,
        "failed_allocations": 1, "unmatched_frees": 1,
        "peak_live_bytes": 4096, "final_live_bytes": 3072,
        "peak_heap_bytes": 16384, "final_heap_bytes": 16384, "peak_rss_bytes": null,
        // H/L − 1 is 7 for 1 KiB, then 3 for 4 KiB.
        "fragmentation": {"average": 3.8, "at_peak_live": 3.0, "at_peak_heap": 3.0, "peak_to_peak": 3.0},
    });
    assert_has(&frag, expected);
    assert_eq!(frag["internal"]["by_bytes"], 80.0 / 5120.0);
    let mean = frag["internal"]["mean_per_allocation"].as_f64().unwrap();
    assert!((mean - (16.0 + 48.0 + 16.0 / 3.0) / 1024.0 / 3.0).abs() < 1e-12);

    // Of four pages, the first and the third hold a block.
    let peak = json!({
        "live_bytes": 4096, "rounding_bytes": 64, "pinned_bytes": 4032, "releasable_bytes": 8192,
        "holes": {"count": 2, "bytes": 2048 + 5072, "largest_bytes": 5072},
    });
    assert_has(&frag["moments"]["peak_heap"], peak);
    assert_has(&frag["moments"]["worst"], json!({"time_ns": 7000, "releasable_bytes": 12288}));
    assert_has(&frag["failures"][0], json!({"time_ns": 6000, "cause": "refused"}));
    assert_has(
        &frag["latency"][0],
        json!({"op": "malloc", "calls": 2, "p50_ns": 200, "max_ns": 600}),
    );
}

#[test]
fn any_moment_can_be_diagnosed() {
    let scenario = scenario(EVERYTHING, &example());
    let frag = scenario.json(&["frag", "--at", "2.5us"]);
    assert_has(&frag["moments"]["chosen"], json!({"heap_bytes": 8192, "live_bytes": 1024}));
    assert!(scenario.analyze(&["frag", "--at", "1h"]).exits_with(2).stderr.contains("ends at"));
}

#[test]
fn the_screen_fits_and_cannot_steer_the_terminal() {
    let screen = scenario(EVERYTHING, &example()).analyze(&["frag"]).succeeds().stdout;
    assert!(screen.starts_with("made\\u{1b}[2Jup: 3 allocations and 2 frees"), "{screen}");
    assert!(screen.lines().all(|line| line.chars().count() <= 100), "{screen}");
    for phrase in ["380% larger on average", "time per call", "1 request failed"] {
        assert!(screen.replace('\n', " ").contains(phrase), "{screen}");
    }
}

#[test]
fn what_a_format_lacks_is_unknown() {
    let scenario = scenario(&[], &example());
    let frag = scenario.json(&["frag"]);
    let expected = json!({
        "peak_live_bytes": 4096, "peak_heap_bytes": null, "duration_ns": null, "moments": null,
        "internal": {"mean_per_allocation": null, "by_bytes": null}, "latency": null,
    });
    assert_has(&frag, expected);
    assert!(frag["fragmentation"].as_object().unwrap().values().all(Value::is_null));
    let screen = scenario.analyze(&["frag"]).succeeds().stdout;
    assert!(screen.contains("Fragmentation: unknown") && screen.contains("`analyze replay`"));
}

#[test]
fn a_request_fails_for_want_of_bytes_or_of_a_hole() {
    for (free, largest, cause) in [(999, 999, "full"), (999, 10, "full"), (1000, 999, "fragmented")]
    {
        let events = [Event::new(Op::HeapFull, largest, free), Event::new(Op::Malloc, 0, 1000)];
        let frag = scenario(EVERYTHING, &events).json(&["frag"]);
        let expected = json!({
            "requested_bytes": 1000, "free_bytes": free, "largest_hole_bytes": largest, "cause": cause,
        });
        assert_has(&frag["failures"][0], expected);
        assert_eq!(frag["diagnosis"]["kind"], format!("heap_{cause}"));
    }
}
