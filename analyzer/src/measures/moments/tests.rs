use super::*;
use crate::input::{Ending, Trace};

const KIB: u64 = 1024;

/// Makes a block of 1 KiB for each id, in a heap that grows to hold it.
fn fill(ids: std::ops::Range<u64>) -> Vec<Event> {
    let block = |id| [Event::heap_change(0, KIB as i64), Event::new(Op::Malloc, id * KIB, KIB)];
    ids.flat_map(block).collect()
}

fn free(ids: std::ops::Range<u64>) -> Vec<Event> {
    ids.map(|id| Event::new(Op::Free, id * KIB, 0)).collect()
}

/// Allocates and frees, without growing the heap.
fn work(bytes: u64) -> Vec<Event> {
    vec![Event::new(Op::Malloc, 1, bytes), Event::new(Op::Free, 1, 0)]
}

/// The heap size and the live bytes, in KiB.
fn level_at(moment: &str, trace: &Trace) -> Result<(u64, u64)> {
    let mut heap = HeapState::new(&trace.meta);
    let mut finder = Finder::new(&moment.parse()?, &trace.meta, &mut heap)?;
    trace.for_each(|event| {
        finder.before(event, &mut heap);
        heap.apply(event);
        finder.after(event, &mut heap);
    })?;
    let totals = finder.snapshot(&heap)?.totals;
    Ok((totals.heap() / KIB, totals.live_requested / KIB))
}

fn worst(phases: &[Vec<Event>]) -> (u64, u64) {
    level_at("worst", &Trace::of_events(phases.concat())).unwrap()
}

#[test]
fn a_teardown_is_not_the_worst_moment() {
    assert_eq!(
        worst(&[fill(1..1001), free(1..301), work(100 * KIB), free(301..1000)]),
        (1000, 700)
    );
    let last_message = work(16 * KIB);
    assert_eq!(worst(&[fill(1..1001), free(1..1000), last_message]), (1000, 999));
}

#[test]
fn freeing_counts_if_the_program_keeps_some_goes_on_waits_or_is_killed() {
    assert_eq!(worst(&[fill(1..1001), free(1..901)]), (1000, 100));
    assert_eq!(worst(&[fill(1..1001), free(1..1000), work(100 * KIB)]), (1000, 1));
    let later = vec![Event { time: 1_000_000_000, ..Event::new(Op::Rss, 0, 0) }];
    assert_eq!(worst(&[fill(1..1001), free(1..1000), later]), (1000, 1));
    let mut killed = Trace::of_events([fill(1..1001), free(1..1000)].concat());
    killed.meta.ending = Ending::Unfinished;
    assert_eq!(level_at("worst", &killed).unwrap(), (1000, 1));
}

#[test]
fn the_last_of_several_bursts_is_no_teardown() {
    let burst = |n: u64| [fill(n * 1000 + 1..n * 1000 + 1001), free(n * 1000 + 1..n * 1000 + 998)];
    assert_eq!(worst(&(0..4).flat_map(burst).collect::<Vec<_>>()), (4000, 12));
}

#[test]
fn a_teardown_after_bursts_is_one() {
    let burst = |n: u64| [fill(n * 1000 + 1..n * 1000 + 1001), free(n * 1000 + 1..n * 1000 + 998)];
    let mut phases: Vec<_> = (0..2).flat_map(burst).collect();
    phases.extend([free(998..1001), free(1998..2000)]);
    let (heap, live) = worst(&phases);
    assert_eq!(heap - live, 997);
}

#[test]
fn peaks_times_and_markers() {
    let at = |time, op, address, size| Event { time, ..Event::new(op, address, size * KIB) };
    let mut trace = Trace::of_events(vec![
        Event::heap_change(0, 8 * KIB as i64),
        at(10, Op::Malloc, 1, 7),
        at(20, Op::Marker, 5, 0),
        at(30, Op::Free, 1, 0),
        at(40, Op::HeapChange, 0, 1),
        at(40, Op::Malloc, 2, 3),
        at(50, Op::Marker, 5, 0),
    ]);
    trace.meta.markers.insert(5, "round".into());
    let moments = ["peak-live", "peak-heap", "35ns", "round", "round#2", "end"];
    let levels = moments.map(|moment| level_at(moment, &trace).unwrap());
    assert_eq!(levels, [(8, 7), (9, 3), (8, 0), (8, 7), (9, 3), (9, 3)]);
    assert!(["round#3", "1s", "other"].iter().all(|moment| level_at(moment, &trace).is_err()));
}
