use std::collections::{BTreeMap, HashMap};

use tracemalloc::{Event, Op};

use crate::support::Program;

fn with_each_writer(check: impl Fn(&Program)) {
    for writer in ["inline", "thread"] {
        check(&Program::build("threads.c").with("TRACEMALLOC_WRITER", writer));
    }
}

macro_rules! exact_with_each_writer {
    ($($scenario:ident),*) => {$(
        #[test]
        fn $scenario() {
            with_each_writer(|program| program.is_traced_exactly(stringify!($scenario)));
        }
    )*};
}

exact_with_each_writer!(
    tls_destructors,
    smallest_stacks,
    many_at_once,
    main_leaves_first,
    cancellation,
    signal_handler,
    waiting_for_a_signal
);

#[test]
fn the_default_writer_adds_no_thread_child_or_handler() {
    Program::build("threads.c").is_traced_exactly("nothing_added");
}

#[test]
fn short_threads_reuse_rings_and_keep_their_own_numbers() {
    let program = Program::build("threads.c");
    program.is_traced_exactly("many_short");
    let events = program.scenario.events("trace.bin");
    let threads = |op| events.iter().filter(move |event| event.op == op).map(|event| event.thread);
    assert!(threads(Op::ThreadStart).eq(1..=10_001) && threads(Op::ThreadEnd).eq(2..=10_001));

    program.behaves_the_same("many_short killed");
    let rings = program.scenario.path(&program.scenario.files("trace.bin.")[0]);
    assert!(rings.metadata().unwrap().len() < 2 << 20);
}

/// Also checks that some blocks changed threads.
fn assert_no_byte_is_live_twice(events: &[Event]) {
    let (mut ends, mut threads) = (BTreeMap::new(), HashMap::new());
    let mut crossings = 0;
    for event in events {
        if let Some(address) = event.released() {
            ends.remove(&address).unwrap();
            crossings += u32::from(threads[&address] != event.thread);
        }
        if let Some(start) = event.acquired() {
            let below = ends.range(..start + event.size).next_back();
            assert!(below.is_none_or(|(_, &end)| end <= start), "{event:x?} overlaps {below:x?}");
            ends.insert(start, start + event.size);
            threads.insert(start, event.thread);
        }
    }
    assert!(crossings > 0);
}

#[test]
fn no_byte_is_live_twice_when_threads_share_an_arena() {
    with_each_writer(|program| {
        program.is_traced_exactly("sharing_one_arena");
        assert_no_byte_is_live_twice(&program.scenario.events("trace.bin"));
    });
}

#[test]
fn a_thread_left_alone_returns_to_coarse_times_and_a_waking_one_keeps_its_order() {
    let program = Program::build("threads.c");
    program.is_traced_exactly("waking_beside_a_busy_thread");
    let events = program.scenario.events("trace.bin");
    assert_no_byte_is_live_twice(&events);
    let shares_a_time = |pair: &[Event]| {
        pair[0].time == pair[1].time && pair.iter().all(|event| event.op.is_call())
    };
    let last_calls = &events[events.len() - 1000..];
    assert!(last_calls.windows(2).filter(|pair| shares_a_time(pair)).count() > 100);
}

#[test]
fn a_signal_handler_may_take_the_block_that_a_realloc_has_just_left() {
    // A new stack would block the signal that single-steps the call.
    let program = Program::build("threads.c").with("TRACEMALLOC_STACKS", "0");
    program.is_traced_exactly("signal_inside_realloc");
}

#[test]
fn threads_that_allocate_during_exit_lose_no_completed_call() {
    with_each_writer(|program| {
        program.behaves_the_same("allocating_during_exit");
        let trace = program.scenario.trace("trace.bin");
        let ((totals, recorded), made) =
            (crate::support::read(&trace), program.made().into_values().sum::<u64>());
        // Each of the three threads may have been stopped between its malloc and its count.
        assert!((made..=made + 3).contains(&recorded), "{made} made, {recorded} recorded");
        assert!(trace.meta.complete() && totals.unmatched_frees == 0);
    });
}
