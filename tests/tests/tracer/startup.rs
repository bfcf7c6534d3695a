use tracemalloc_tests::{Scenario, library_path};

use crate::support::Program;

const SHARED: [&str; 2] = ["-shared", "-fPIC"];

fn linked_with_library() -> Program {
    let scenario = Scenario::new();
    let library = scenario.compile_as("library.so", "tests/programs/tracer/library.c", &SHARED);
    Program::build_in(scenario, "startup.c", &[library.to_str().unwrap()])
}

#[test]
fn allocations_before_main_and_after_it_are_recorded() {
    let program = linked_with_library();
    for scenario in ["preinit", "constructors", "failing_dlsym", "atexit_and_setenv"] {
        program.is_traced_exactly(scenario);
    }
}

#[test]
fn settings_hold_even_before_libc_has_its_environment() {
    let program = linked_with_library().with("TRACEMALLOC_OUT", "trace.early.bin");
    program.is_traced_exactly("preinit");
    assert_eq!(program.scenario.files("trace."), ["trace.early.bin"]);
}

#[test]
fn many_libraries_with_thread_locals() {
    let program = linked_with_library();
    let copy = program.scenario.compile_as(
        "copy.so",
        "tests/programs/tracer/library.c",
        &["-shared", "-fPIC", "-Wl,-Bsymbolic"],
    );
    for number in 0..40 {
        std::fs::copy(&copy, program.scenario.path(&format!("copy{number}.so"))).unwrap();
    }
    program.is_traced_exactly("many_libraries");
}

#[test]
fn a_plugin_keeps_its_own_operator_new() {
    let program = linked_with_library();
    program.scenario.compile_as("plugin.so", "tests/programs/tracer/plugin.cpp", &SHARED);
    assert_eq!(program.behaves_the_same("plugin_with_operator_new").stdout, "1\n");
    program.assert_exact();
}

#[test]
fn a_second_preloaded_library_in_either_order() {
    let ours = library_path();
    for ours_first in [true, false] {
        let program = Program::build("contract.c");
        let wrapper = program.scenario.compile_as(
            "wrapper.so",
            "tests/programs/tracer/wrapper.c",
            &["-shared", "-fPIC", "-fno-builtin"],
        );
        let order = if ours_first { [&ours, &wrapper] } else { [&wrapper, &ours] };
        let program =
            program.with("LD_PRELOAD", format!("{}:{}", order[0].display(), order[1].display()));
        program.is_traced_exactly("every_function");
        assert!(program.scenario.trace("trace.bin").meta.has.heap_size);
    }
}

#[test]
fn another_librarys_clock_is_not_used() {
    let program = Program::build("contract.c");
    let clock = program.scenario.compile_as("clock.so", "tests/programs/tracer/clock.c", &SHARED);
    let program =
        program.with("LD_PRELOAD", format!("{}:{}", library_path().display(), clock.display()));
    program.is_traced_exactly("errno_survives_draining");
    assert_eq!(program.totals().allocations, 100_000);
}
