use tracemalloc::Op;

use crate::support::{Program, TELLTALE, read};

#[test]
fn errors_and_edge_cases_are_glibcs() {
    let program = Program::build("contract.c");
    program.is_traced_exactly("edges");
    // Eight of the sizes are impossible, and seven of the ten alignments.
    assert_eq!(program.totals().failed_allocations, 8 + 7);
    program.is_traced_exactly("errno_survives_draining");
}

#[test]
fn the_heap_is_laid_out_as_it_is_untraced() {
    Program::build("contract.c").is_traced_exactly("layout");
}

#[test]
fn every_function_gives_one_event_with_its_details() {
    let program = Program::build("contract.c").with("TRACEMALLOC_TIMING", "on");
    program.is_traced_exactly("every_function");
    let events = program.scenario.events("trace.bin");
    let made = events.iter().filter(|event| event.op.is_allocation() && event.size == TELLTALE);
    let expected = [
        (Op::Malloc, None),
        (Op::Calloc, None),
        (Op::Realloc, None),
        (Op::Realloc, None),
        (Op::PosixMemalign, Some(128)),
        (Op::AlignedAlloc, Some(256)),
        (Op::Memalign, Some(1 << 20)),
        (Op::Valloc, Some(4096)),
        (Op::Pvalloc, Some(4096)),
        (Op::Malloc, None),
    ];
    assert_eq!(
        made.clone().map(|event| (event.op, event.alignment())).collect::<Vec<_>>(),
        expected
    );
    assert!(made.clone().all(|event| event.duration > 0 && event.thread == 1));
    assert_eq!(
        made.clone().next().unwrap().allocated(),
        800,
        "777 bytes and a header, rounded up to 16"
    );

    let small = events.iter().find(|event| event.op == Op::Malloc && event.size == 5).unwrap();
    assert_eq!(made.clone().nth(2).unwrap().old_address, small.address);
    assert_eq!(program.totals().frees, 10);
    let find = |op| {
        events
            .iter()
            .find(|event| event.op == op)
            .map(|event| (event.address as i64, event.size as i64))
    };
    assert_eq!(find(Op::Mallopt), Some((-1, -1)));
    assert_eq!(find(Op::Trim).unwrap().1, 4096);
}

#[test]
fn new_and_delete_give_one_event_each() {
    let program = Program::build("operators.cpp");
    program.is_traced_exactly("every_form");
    assert_eq!(program.totals().frees, 7);
    assert_eq!(program.behaves_the_same("failing").stdout, "caught after 3\n");
}

#[test]
fn rusts_allocator_gives_one_event_a_call() {
    let program = Program::build("boxes.rs");
    program.behaves_the_same("");
    assert_eq!(read(&program.scenario.trace("trace.bin")).1, 1000);
    let events = program.scenario.events("trace.bin");
    assert_eq!(
        events.iter().filter(|event| event.op == Op::Realloc && event.size == 1777).count(),
        1
    );
}
