//! Models of the tracer's lock-free protocols, which loom runs under every order that a weakly
//! ordered processor allows. Each uses the orderings of the code that it names, and must fail when
//! one of them is relaxed. Change a model together with its code.

use std::panic::catch_unwind;
use std::sync::atomic::Ordering::{self, Acquire, Relaxed, Release, SeqCst};

use loom::cell::UnsafeCell;
use loom::sync::Arc;
use loom::sync::atomic::AtomicU32;
use loom::thread::{spawn, yield_now};

fn needs_each<const N: usize>(orderings: [Ordering; N], model: fn([Ordering; N])) {
    loom::model(move || model(orderings));
    for relaxed in 0..N {
        let mut weaker = orderings;
        weaker[relaxed] = Relaxed;
        assert!(catch_unwind(|| loom::model(move || model(weaker))).is_err(), "{weaker:?} passes");
    }
}

/// loom fails when two threads reach it without an order between them.
#[derive(Default)]
struct Plain(UnsafeCell<u32>);

// SAFETY: loom runs one thread at a time.
unsafe impl Sync for Plain {}

impl Plain {
    fn replace(&self, value: u32) -> u32 {
        // SAFETY: loom runs one thread at a time.
        self.0.with_mut(|place| unsafe { place.replace(value) })
    }
}

/// `Lane::publish` and `Lane::make_room` against `Session::drain`. The queue of markers in
/// `control.rs` works the same way.
#[test]
fn a_ring_hands_each_slot_over_and_back() {
    needs_each([Release, Acquire, Release, Acquire], |[publish, see_head, free, see_tail]| {
        let ring = Arc::new((AtomicU32::new(0), AtomicU32::new(0), Plain::default()));
        let producers = ring.clone();
        spawn(move || {
            let (head, tail, slot) = &*producers;
            for record in 1..=2 {
                while tail.load(see_tail) < record - 1 {
                    yield_now();
                }
                slot.replace(record);
                head.store(record, publish);
            }
        });
        let (head, tail, slot) = &*ring;
        for record in 1..=2 {
            while head.load(see_head) < record {
                yield_now();
            }
            assert_eq!(slot.replace(0), record);
            tail.store(record, free);
        }
    });
}

/// A link in the unwinder's tree of stacks. Its table of rules, and the table of Python's functions,
/// publish their entries the same way.
#[test]
fn a_link_leads_to_a_whole_node() {
    needs_each([Release, Acquire], |[set, follow]| {
        let tree = Arc::new([(); 2].map(|()| AtomicU32::new(0)));
        let writers = tree.clone();
        spawn(move || {
            let [link, place] = &*writers;
            place.store(77, Relaxed);
            link.store(1, set);
        });
        let [link, place] = &*tree;
        assert!(link.load(follow) == 0 || place.load(Relaxed) == 77);
    });
}

/// `Precision::object` against `Precision::is_coarse_for`. The two orderings are the allocator's, as
/// it passes a block from one thread to another.
#[test]
fn a_lane_that_gets_anothers_block_has_seen_its_objection() {
    needs_each([Release, Acquire], |[free, malloc]| {
        const COARSE: u32 = 3;
        let shared = Arc::new([COARSE, 0].map(AtomicU32::new));
        let others = shared.clone();
        spawn(move || {
            let [precision, block] = &*others;
            if precision.load(Relaxed) != 0 {
                precision.store(0, SeqCst);
            }
            block.store(1, free);
        });
        let [precision, block] = &*shared;
        assert!(block.load(malloc) == 0 || precision.load(Relaxed) != COARSE);
    });
}
