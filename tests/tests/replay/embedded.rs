//! Replays on the embedded heaps.

use serde_json::Value;
use tracemalloc::heap::HeapState;
use tracemalloc::input::Trace;
use tracemalloc::measures::fragmentation::Tracker;
use tracemalloc::{Event, Op, replay};
use tracemalloc_tests::Scenario;

use crate::support::{by, number, replay_with, scenario_of};

fn placements(trace: &Trace) -> (Vec<(u64, u32)>, Value) {
    let (mut heap, mut tracker) = (HeapState::new(&trace.meta), Tracker::new(&trace.meta));
    let (mut placed, mut first) = (Vec::new(), None);
    let follow = |event: &Event| {
        heap.apply(event);
        tracker.after(event, heap.totals());
        if let Some(address) = event.acquired() {
            placed.push((address.wrapping_sub(*first.get_or_insert(address)), event.slack));
        }
    };
    trace.for_each(follow).unwrap();
    assert_eq!(heap.totals().unmatched_frees + heap.totals().missing_frees, 0);
    (placed, serde_json::to_value(tracker.finish(heap.totals())).unwrap())
}

#[test]
fn a_replay_on_an_embedded_heap_equals_a_live_run_on_it() {
    let scenario = Scenario::recorded("tests/programs/replay/mixed.c");
    for name in ["first-fit", "best-fit:order=lifo", "segregated", "tlsf", "buddy", "vheap"] {
        let live = scenario.run(scenario.path("mixed")).traced().env("TRACEMALLOC_HEAP", name);
        live.env("TRACEMALLOC_OUT", "live.bin").succeeds();
        let (placed, summary) = placements(&scenario.trace("live.bin"));
        let replayed = placements(&replay::on_heap(scenario.trace("trace.bin"), name).unwrap());
        assert_eq!(replayed.1, summary, "{name}");
        assert!(replayed.0 == placed, "{name}");
        // One heap alone is replayed while the trace is read, and several afterwards.
        for names in [&[name][..], &[name, name]] {
            let report = replay::run(&scenario.trace("trace.bin"), names, &Default::default());
            let row = serde_json::to_value(&report.unwrap().results[0]).unwrap();
            for key in ["peak_heap_bytes", "final_heap_bytes", "fragmentation"] {
                assert_eq!(row[key], summary[key], "{name}: {key}");
            }
        }
    }
}

#[test]
fn a_bounded_heap_says_why_it_fails_and_the_trace_goes_on() {
    let events = vec![
        Event { stack: 9, ..by(1, Op::Malloc, 1, 100) },
        by(1, Op::Malloc, 2, 9000),
        Event { old_address: 1, ..by(1, Op::Realloc, 3, 9000) },
        by(1, Op::Free, 2, 0),
        by(1, Op::Free, 3, 0),
    ];
    let mut replayed = Vec::new();
    let trace = replay::on_heap(Trace::of_events(events), "first-fit:limit=4K").unwrap();
    trace.for_each(|event| replayed.push(*event)).unwrap();
    let ops: Vec<&str> = replayed.iter().map(|event| event.op.name()).collect();
    assert_eq!(ops.join(" "), "heap_change malloc heap_full malloc heap_full realloc free");
    assert!(replayed[3].failed() && replayed[5].failed());
    assert_eq!((replayed[1].stack, replayed[6].address), (9, replayed[1].address));
}

#[test]
fn policy_only_leaves_no_waste_where_nothing_is_freed() {
    let scenario = scenario_of((1..=4096).map(|block| by(1, Op::Malloc, block * 16, 25)));
    let peak = |flags| replay_with(&scenario, &["first-fit"], flags)["results"][0].clone();
    assert!(number(&peak(&["--policy-only"])["peak_heap_bytes"]).abs_diff(4096 * 25) <= 4096);
    assert!(number(&peak(&[])["peak_heap_bytes"]).abs_diff(4096 * 48) <= 4096);
}

#[test]
fn one_heap_needs_no_temporary_file() {
    let scenario = scenario_of([by(1, Op::Malloc, 16, 100)]);
    let replay = scenario.analyze(&["replay", "--with", "tlsf"]).env("TMPDIR", "missing");
    assert!(replay.succeeds().stdout.contains("4.00 KiB"));
}
