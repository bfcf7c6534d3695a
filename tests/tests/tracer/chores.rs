//! Periodic work stays within its share of the program's time.

use tracemalloc::Op;
use tracemalloc_tests::library_path;

use crate::support::Program;

/// A busy machine makes a round slower and its rest longer, so the count can only fall.
#[test]
fn a_slow_heap_size_is_asked_for_rarely() {
    const LEAST_MILLISECONDS_A_CALL: u64 = 20;
    // The first, one that counts as a preemption, and the one at exit.
    const FREE_CALLS: u64 = 3;
    let program = Program::build("many_holes.c");
    let source = "tests/programs/tracer/slow_mallinfo.c";
    let wrapper = program.scenario.compile(source, &["-shared", "-fPIC"]);
    let libraries = format!("{}:{}", library_path().display(), wrapper.display());
    let finished = program.traced("holes").env("LD_PRELOAD", libraries).succeeds();

    let calls = finished.stderr.matches("mallinfo2").count() as u64;
    let milliseconds: u64 = finished.stdout.trim().parse().unwrap();
    let allowed = FREE_CALLS + milliseconds / 50 / LEAST_MILLISECONDS_A_CALL;
    assert!((2..=allowed).contains(&calls), "{calls} calls in {milliseconds} ms");

    let events = program.scenario.events("trace.bin");
    let samples = events.iter().filter(|event| event.op == Op::Rss).count() as u64;
    assert!(samples > calls, "the slow chore left only {samples} samples of RSS");
}
