use std::collections::HashMap;

use super::*;
use crate::replay::script::Script;

fn call(lane: u16, kind: Kind, slot: u32, size: u64) -> Call {
    Call { lane, ..Call::new(kind, slot, size) }
}

/// The calls on each block, in order of the blocks' first calls.
fn histories(calls: &[Call]) -> Vec<Vec<(u64, u16, u8)>> {
    let (mut open, mut all) = (HashMap::<u32, Vec<_>>::new(), Vec::new());
    for call in calls {
        open.entry(call.slot).or_default().push((call.size, call.lane, call.kind as u8));
        all.extend((call.kind == Kind::Free).then(|| open.remove(&call.slot)).flatten());
    }
    all.extend(open.into_values());
    all.sort();
    all
}

/// Checks the promises, and returns the calls per switch.
fn slice_length(calls: &[Call]) -> usize {
    let peak_live = Script::of_calls(calls).totals.peak_live;
    let mut slicer = Slicer::new(Writer::new().unwrap(), peak_live);
    calls.iter().for_each(|call| slicer.push(*call));
    slicer.flush();
    let script = slicer.writer.finish().unwrap();
    let sliced = script.calls();
    assert!(script.totals.peak_live.abs_diff(peak_live) <= slicer.tolerance as u64);
    assert!(histories(&sliced) == histories(calls));
    for lane in 0..4 {
        let own = |call: &&Call| call.lane == lane && call.kind.allocates();
        let sizes = |calls: &[Call]| calls.iter().filter(own).map(|it| it.size).collect();
        assert!(<Vec<u64>>::eq(&sizes(&sliced), &sizes(calls)));
    }
    calls.len() / sliced.chunk_by(|a, b| a.lane == b.lane).count()
}

#[test]
fn threads_that_share_their_blocks_at_random() {
    for (seed, slots, largest) in [(1, 5000, 500), (2, 8, 500), (3, 50, 1 << 20), (4, 3, 1 << 30)] {
        let (mut rng, mut live) = (fastrand::Rng::with_seed(seed), vec![false; slots]);
        let calls = (0..50_000).map(|_| {
            let (lane, slot, size) = (rng.u16(..4), rng.usize(..slots), rng.u64(1..largest));
            let kind = match (live[slot], rng.u8(..200)) {
                (false, _) => Kind::Malloc,
                (true, 0) => Kind::Realloc,
                (true, _) => Kind::Free,
            };
            live[slot] = kind != Kind::Free;
            call(lane, kind, slot as u32, if live[slot] { size } else { 0 })
        });
        let length = slice_length(&calls.collect::<Vec<_>>());
        assert!(length >= 30 || largest > 500, "{length} calls a slice with {slots} slots");
    }
}

#[test]
fn threads_that_answer_each_other() {
    let (malloc, free) = (Kind::Malloc, Kind::Free);
    let exchange =
        [call(0, malloc, 0, 64), call(1, free, 0, 0), call(1, malloc, 0, 99), call(0, free, 0, 0)];
    assert!(slice_length(&exchange.repeat(20_000)) > 1000);
}

#[test]
fn large_buffers_that_overlap_keep_their_peak() {
    let take = |lane| call(lane, Kind::Malloc, lane.into(), 8 << 20);
    let give = |lane| call(lane, Kind::Free, lane.into(), 0);
    assert!(slice_length(&[take(0), take(1), give(0), give(1)].repeat(20_000)) > 1000);
}
