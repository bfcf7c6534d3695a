//! Traces of made-up events, on a heap that starts at address 0.

use tracemalloc::{Event, Op};
use tracemalloc_tests::Scenario;
use tracemalloc_trace::Writer;

pub const EVERYTHING: &[&str] = &["addresses", "allocated", "heap_size", "time", "timing"];

/// A scenario whose `trace.bin` holds `events`, and has the features in `has`.
pub fn scenario(has: &[&str], events: &[Event]) -> Scenario {
    let mut writer = Writer::new(Vec::new()).unwrap();
    let process = writer.note("process", |note| {
        note.text("argument", "/bin/made\x1b[2Jup").text("allocator", "embedded");
        has.iter().for_each(|feature| _ = note.text("has", feature));
    });
    let pool = writer.note("pool", |note| _ = note.text("name", "heap").text("kind", "contiguous"));
    process.and(pool).unwrap();
    events.iter().for_each(|event| writer.event(event).unwrap());
    let scenario = Scenario::new();
    scenario.write("trace.bin", writer.finish().unwrap());
    scenario
}

/// Event n, from 1, is at n µs. Each call takes 100 n ns.
pub fn example() -> Vec<Event> {
    let block = |op, address, size, slack| Event { slack, ..Event::new(op, address, size) };
    let mut events = vec![
        Event::heap_change(0, 8192),
        block(Op::Malloc, 16, 1024, 16),
        Event { align_log2: 6, thread: 2, ..block(Op::Memalign, 2048, 1024, 48) },
        Event::heap_change(0, 8192),
        Event { old_address: 16, ..block(Op::Realloc, 8192, 3072, 16) },
        block(Op::Malloc, 0, 1 << 40, 0),
        block(Op::Free, 2048, 0, 0),
        block(Op::Free, 99, 0, 0),
    ];
    for (n, event) in (1..).zip(&mut events) {
        event.time = 1000 * u64::from(n);
        event.duration = if event.op.is_call() { 100 * n } else { 0 };
    }
    events
}
