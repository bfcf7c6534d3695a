use tracemalloc::input::Ending;

use crate::support::{Program, read};

#[test]
fn an_orderly_end_leaves_one_complete_file() {
    let program = Program::build("ending.c");
    for scenario in ["by_exit", "by_underscore_exit", "by_quick_exit"] {
        program.is_traced_exactly(scenario);
        assert_eq!(program.scenario.files("trace."), ["trace.bin"]);
    }
}

#[test]
fn a_violent_end_loses_no_completed_call() {
    for writer in ["inline", "thread"] {
        let program = Program::build("ending.c").with("TRACEMALLOC_WRITER", writer);
        for scenario in ["by_abort", "by_segfault", "by_kill"] {
            assert_eq!(program.behaves_the_same(scenario).status.code(), None);
            program.assert_exact();
            assert_eq!(program.scenario.trace("trace.bin").meta.ending, Ending::Unfinished);
        }
    }
}

#[test]
fn the_stacks_of_the_last_calls_survive_a_kill() {
    let program = Program::build("ending.c");
    program.behaves_the_same("by_kill");
    let last = program
        .scenario
        .events("trace.bin")
        .into_iter()
        .rfind(|event| event.op.is_allocation())
        .unwrap();
    let stacks = program.scenario.trace("trace.bin").meta.stacks;
    assert_eq!(stacks.modules[&stacks.walk(last.stack).next().unwrap().module].path, program.path);
}

#[test]
fn a_trace_is_read_while_its_program_waits() {
    let program = Program::build("ending.c");
    let running = program.traced("not_yet").start();
    running.wait_for("ready");
    program.assert_exact();
}

#[test]
fn a_trace_is_read_while_its_program_works() {
    let program = Program::build("ending.c");
    let running = program.traced("busy").start();
    running.wait_for("ready");
    for _ in 0..3 {
        let made_before: u64 = program.made().into_values().sum();
        let trace = program.scenario.trace("trace.bin");
        running.signal(libc::SIGSTOP);
        let (totals, recorded) = read(&trace);
        assert_eq!(trace.meta.ending, Ending::Unfinished);
        assert!(
            recorded >= made_before && totals.unmatched_frees == 0 && totals.live_blocks < 5,
            "{totals:?}"
        );
        running.signal(libc::SIGCONT);
    }
}

#[test]
fn exiting_from_a_handler_inside_a_sampled_allocator_takes_no_lock() {
    let program = Program::build("ending.c").with("GLIBC_TUNABLES", "glibc.malloc.hugetlb=2");
    for _ in 0..5 {
        program.is_traced_exactly("by_exit_inside_the_allocator");
    }
}
