use tracemalloc_tests::{library_path, mimalloc};

use crate::support::Program;

fn allocators() -> [(&'static str, &'static str); 3] {
    [
        ("jemalloc", "libjemalloc.so.2"),
        ("tcmalloc", "libtcmalloc_minimal.so.4"),
        ("mimalloc", mimalloc()),
    ]
}

fn over(library: &str, source: &str) -> Program {
    Program::build(source).with("LD_PRELOAD", format!("{}:{library}", library_path().display()))
}

#[test]
fn calls_are_forwarded_and_seen_once() {
    for (name, library) in allocators() {
        let program = over(library, "contract.c");
        program.is_traced_exactly("every_function");
        let meta = program.scenario.trace("trace.bin").meta;
        assert_eq!(meta.process.allocator, name);
        assert!(
            meta.has.heap_size
                && meta.process.heap_sampled
                && meta.process.heap_method.starts_with("sampled from")
        );
        let block = program
            .scenario
            .events("trace.bin")
            .into_iter()
            .find(|event| event.size == crate::support::TELLTALE)
            .unwrap();
        assert_eq!(block.allocated(), 896, "{name}'s size class, which is not glibc's");
        assert_eq!(program.totals().own_mappings, 0);

        over(library, "threads.c").is_traced_exactly("tls_destructors");
        over(library, "processes.c").is_traced_exactly("fork_among_threads");
    }
}

#[test]
fn their_own_operators_are_seen_once() {
    for (name, library) in allocators() {
        let program = over(library, "operators.cpp");
        program.is_traced_exactly("every_form");
        assert_eq!(
            program
                .scenario
                .events("trace.bin")
                .iter()
                .filter(|event| event.op.is_allocation() && event.size == 1280)
                .count(),
            2,
            "{name}"
        );
        let untraced = program.untraced("failing").env("LD_PRELOAD", library).finish();
        let traced = program.traced("failing").finish();
        assert_eq!((traced.status, traced.stdout), (untraced.status, untraced.stdout), "{name}");
    }
}

#[test]
fn an_allocator_ahead_of_the_tracer_is_named() {
    let program = Program::build("contract.c")
        .with("LD_PRELOAD", format!("libjemalloc.so.2:{}", library_path().display()));
    program.behaves_the_same("errno_survives_draining");
    assert!(program.scenario.trace("trace.bin").meta.process.shadowed_by.contains("libjemalloc"));
    assert_eq!(program.totals().allocations, 0);
}
