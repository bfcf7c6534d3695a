//! Random operations on every heap, against a map of which bytes are in use.

use std::collections::BTreeMap;

use fastrand::Rng;
use tracemalloc_heaps::{Heap, HeapError, Mode};

use crate::support::{Reservation, TestHeap, all_specs, random_size, seeds};

#[derive(Clone, Copy)]
struct Live {
    payload: usize,
    usable: usize,
    fill: u8,
}

struct Shadowed {
    heap: TestHeap,
    random: Rng,
    min_align: usize,
    /// The start and end of every live block, header included.
    used: BTreeMap<usize, usize>,
    live: Vec<Live>,
}

impl Shadowed {
    fn adopt(&mut self, payload: usize, size: usize, align: usize) {
        let info = self.heap.info(payload);
        let (start, end) = (payload + info.usable - info.footprint, payload + info.usable);
        assert!(info.usable >= size && payload - start >= self.heap.header_size());
        assert_eq!(self.heap.pointer(payload).addr().get() % align.max(self.min_align), 0);
        assert!(self.heap.contains(self.heap.pointer(payload).as_ptr()));
        let before = self.used.range(..end).next_back();
        assert!(before.is_none_or(|(_, &its_end)| its_end <= start), "blocks overlap");
        self.used.insert(start, end);
        let fill = self.random.u8(..);
        self.heap.bytes(payload, info.usable).fill(fill);
        self.live.push(Live { payload, usable: info.usable, fill });
    }

    fn disown(&mut self) -> Live {
        let block = self.live.swap_remove(self.random.usize(..self.live.len()));
        self.assert_filled(block.payload, block.usable, block.fill);
        let (&start, _) = self.used.range(..block.payload).next_back().unwrap();
        self.used.remove(&start);
        block
    }

    fn assert_filled(&mut self, payload: usize, len: usize, fill: u8) {
        assert!(self.heap.bytes(payload, len).iter().all(|&byte| byte == fill), "contents lost");
    }

    fn free_one(&mut self) {
        let block = self.disown();
        self.heap.delete(block.payload);
        let again = self.heap.try_delete(block.payload);
        assert!(matches!(again, Err(HeapError::DoubleFree | HeapError::InvalidPointer)));
    }

    fn step(&mut self, allocating_percent: u32) {
        let size = random_size(&mut self.random);
        let align = if self.random.u32(..10) == 0 { 1 << self.random.u32(..13) } else { 1 };
        let dice = self.random.u32(..100);
        if self.live.is_empty() || dice < allocating_percent {
            let promised = self.heap.largest_allocatable();
            match self.heap.try_new_block(size, align) {
                Some(payload) => {
                    assert!(size <= promised, "{size} fitted, but only {promised} was promised");
                    self.adopt(payload, size, align);
                }
                None => assert!(align > 1 || size >= promised || self.may_refuse_smaller(promised)),
            }
        } else if dice < 85 {
            self.free_one();
        } else if dice < 99 {
            let old = self.disown();
            let (payload, size) = match self.heap.resize(old.payload, size, align) {
                Some(payload) => (payload, size),
                None => (old.payload, old.usable),
            };
            self.assert_filled(payload, old.usable.min(size), old.fill);
            self.adopt(payload, size, if payload == old.payload { 1 } else { align });
        } else {
            let before = self.heap.size();
            assert_eq!(self.heap.trim(), before - self.heap.size());
        }
    }

    /// A heap with classes can be out of a small class and still have a large one.
    fn may_refuse_smaller(&mut self, promised: usize) -> bool {
        let payload = self.heap.new_block(promised);
        self.adopt(payload, promised, 1);
        self.heap.header_size() == 16 && (promised + 16).count_ones() <= 2
    }

    fn verify(&self) {
        self.heap.check().unwrap();
        let stats = self.heap.stats();
        let used: usize = self.used.iter().map(|(start, end)| end - start).sum();
        assert!(used + stats.free_bytes <= stats.size && stats.largest_free <= stats.free_bytes);
        assert_eq!(stats.holes == 0, stats.free_bytes == 0);
    }
}

fn run(spec: &str, mode: Mode, seed: u64) {
    println!("{spec} in {mode:?} with seed {seed}");
    let heap = TestHeap::over(spec, mode, Reservation::new(1 << 28));
    let min_align = if mode == Mode::Replay { 4 } else { 16 };
    let (used, live) = Default::default();
    let mut shadowed = Shadowed { heap, random: Rng::with_seed(seed), min_align, used, live };
    for allocating_percent in [60, 25, 50, 40] {
        for step in 0..1200 {
            shadowed.step(allocating_percent);
            if step % 40 == 0 {
                shadowed.verify();
            }
        }
    }
    while !shadowed.live.is_empty() {
        shadowed.free_one();
    }
    shadowed.verify();
}

fn run_all(options: &str, modes: &[Mode]) {
    for spec in all_specs() {
        for (seed, &mode) in seeds().flat_map(|seed| modes.iter().map(move |mode| (seed, mode))) {
            run(&format!("{spec},{options}"), mode, seed);
        }
    }
}

#[test]
fn unbounded_heaps_keep_blocks_apart_and_intact() {
    run_all("", &[Mode::Live, Mode::Replay, Mode::PolicyOnly]);
}

#[test]
fn bounded_heaps_fail_only_when_they_said_they_would() {
    run_all("start=5000,limit=100001", &[Mode::Live, Mode::Replay]);
}
