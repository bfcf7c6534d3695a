//! Over many seeds, the true figures lie within a sample's errors as often as promised.

use tracemalloc_trace::Sample;

use super::*;
use crate::heap_state::HeapState;
use crate::input::Trace;
use crate::{Event, Op};

const HEAP_BYTES: u64 = 24 << 20;
const SEEDS: u64 = 200;

/// Gives the size of the block at an address, its stack, and whether it is still live.
type Shape = fn(&mut fastrand::Rng, u64) -> (u64, u32, bool);

fn account(events: &[Event], census: &Census, sample: Option<Sample>) -> Account {
    let mut meta = Trace::of_events(Vec::new()).meta;
    sample.inspect(|&sample| meta.set_sample(sample));
    let is_recorded = |event: &&Event| {
        let range = event.address..event.address + event.allocated();
        event.allocated() >= Sample::LARGE_BLOCK
            || sample.is_none_or(|sample| sample.parts_of(range).next().is_some())
    };
    let mut heap = HeapState::new(&meta);
    heap.apply(&Event::heap_change(0, HEAP_BYTES as i64));
    events.iter().filter(is_recorded).for_each(|event| _ = heap.apply(event));
    assert_eq!(heap.totals().heap(), HEAP_BYTES);
    let (snapshot, extent) = (&heap.snapshot_now(), &HeapExtent::new(&meta));
    Account::new(census.clone(), Contents { snapshot, mappings: heap.mappings(), extent }, &meta)
}

/// The four parts of the heap, and stack 1's pinned bytes, live bytes and blocks.
fn figures(account: &Account) -> [u64; 7] {
    let (parts, site) = (account.memory.parts, account.by_stack.get(&1));
    let Charge { pinned, live, count, .. } = site.copied().unwrap_or_default();
    [parts.live, parts.rounding, parts.pinned, parts.releasable, pinned, live, count]
}

fn errors(account: &Account) -> [u64; 7] {
    let parts = account.memory.sample.as_ref().unwrap().errors;
    let [pinned, live, count] = [Figure::Pinned, Figure::Live, Figure::Count]
        .map(|figure| account.estimator.as_ref().unwrap().error_of_stacks(&[1], figure));
    [parts.live, parts.rounding, parts.pinned, parts.releasable, pinned, live, count]
}

/// `in_ram` is asked about each page, by number.
fn check(shape: Shape, in_ram: fn(u64) -> bool) {
    let (mut rng, mut events, mut at) = (fastrand::Rng::with_seed(1), Vec::new(), 16);
    while at < HEAP_BYTES - (1 << 20) {
        let (size, stack, is_live) = shape(&mut rng, at);
        let block = Event { slack: 16, stack, ..Event::new(Op::Malloc, at, size) };
        events.extend(is_live.then_some(block));
        at += size + 16;
    }
    let pages = (0..HEAP_BYTES / PAGE).filter(|&page| in_ram(page));
    let resident: Ranges = pages.map(|page| page * PAGE..(page + 1) * PAGE).collect();
    let census = Census { anonymous_bytes: resident.bytes(), resident, ..Census::default() };
    let whole = account(&events, &census, None);
    let truth = figures(&whole);

    let (mut held, mut sums, mut widths) = ([0; 7], [0; 7], [0; 7]);
    for _ in 0..SEEDS {
        let account = account(&events, &census, Sample::new(64, rng.u64(..)));
        let sum: u64 = account.memory.parts.named().iter().map(|part| part.1).sum();
        assert_eq!((sum, account.memory.rss_bytes), (whole.memory.rss_bytes, sum));
        for (index, (figure, error)) in
            figures(&account).into_iter().zip(errors(&account)).enumerate()
        {
            held[index] += u64::from(figure.abs_diff(truth[index]) <= error);
            (sums[index], widths[index]) = (sums[index] + figure, widths[index] + error);
        }
    }
    let context = format!("truth {truth:?}, held {held:?}, sums {sums:?}, errors {widths:?}");
    println!("{context}");
    for index in 0..truth.len() {
        // If the errors hold 19 times in 20, this fails by chance less than 1 time in 100.
        assert!(held[index] >= SEEDS * 91 / 100, "{context}");
        let bias = sums[index].abs_diff(truth[index] * SEEDS);
        assert!(bias <= widths[index] / 8 + SEEDS, "figure {index} is biased: {context}");
    }
    assert!(widths[..4].iter().all(|width| width / SEEDS < HEAP_BYTES / 6), "{context}");
}

#[test]
fn survivors_scattered_at_random() {
    check(|rng, _| (rng.u64(16..500), rng.u32(..2), rng.u8(..20) == 0), |_| true);
}

#[test]
fn stretches_of_different_use_with_large_blocks_and_absent_pages() {
    let shape: Shape = |rng, at| match at / 700_000 % 4 {
        0 => (2000, 0, true),
        1 => (rng.u64(..400), 1, rng.u8(..9) == 0),
        2 => (rng.u64(..100_000), 2, rng.bool()),
        _ => (3000, 3, false),
    };
    check(shape, |page| page / 37 % 5 != 0);
}

#[test]
fn a_heap_that_repeats_with_each_run() {
    check(|_, at| (1008, 1, at / PAGE % 64 < 20 && at % 2048 < 1024), |page| page % 64 < 50);
}

#[test]
fn few_survivors() {
    check(|rng, _| (rng.u64(16..500), 1, rng.u16(..250) == 0), |_| true);
}
