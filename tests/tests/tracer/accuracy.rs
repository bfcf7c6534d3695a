//! The trace against sources that know nothing of it: Valgrind, mallinfo2 and the kernel.

use tracemalloc::Op;
use tracemalloc::heap::HeapState;
use tracemalloc_tests::{Finished, Scenario, library_path, mimalloc};

use crate::support::{Program, glibc_minor, read};

#[test]
fn counts_and_bytes_equal_valgrinds() {
    for (source, arguments) in [
        ("tests/programs/tracer/contract.c", &["layout"][..]),
        ("tests/cases/aligned.c", &[]),
        ("tests/programs/tracer/containers.cpp", &[]),
    ] {
        let scenario = Scenario::new();
        let program = scenario.compile(source, &[]);
        let log = scenario
            .run("valgrind")
            .arg(&program)
            .args(arguments)
            .succeeds()
            .stderr
            .replace(',', "");
        let usage: Vec<&str> =
            log.split("total heap usage:").nth(1).unwrap().split_whitespace().collect();
        scenario.run(&program).args(arguments).traced().succeeds();
        let totals = read(&scenario.trace("trace.bin")).0;
        assert_eq!(
            [totals.allocations, totals.allocated_total].map(|total| total.to_string()),
            [usage[0], usage[4]],
            "{source}"
        );
    }
}

/// The heap size and anonymous RSS that the program printed at each marker.
fn printed(finished: Finished) -> Vec<[u64; 2]> {
    let numbers = |line: &str| {
        line.split_once(' ')
            .map(|pair| <[&str; 2]>::from(pair).map(|number| number.parse().unwrap()))
            .unwrap()
    };
    finished.stdout.lines().map(numbers).collect()
}

/// The same from the trace, with the heap size as it stood at the last call before the marker.
fn recorded(program: &Program) -> Vec<[u64; 2]> {
    let trace = program.scenario.trace("trace.bin");
    let (mut heap, mut at_last_call, mut at_markers) = (HeapState::new(&trace.meta), 0, Vec::new());
    for event in program.scenario.events("trace.bin") {
        heap.apply(&event);
        if event.op.is_call() {
            at_last_call = heap.totals().heap();
        } else if event.op == Op::Marker {
            let size =
                if trace.meta.process.heap_sampled { heap.totals().heap() } else { at_last_call };
            at_markers.push([size, heap.totals().rss.unwrap().anonymous]);
        }
    }
    at_markers
}

#[test]
fn heap_size_is_mallinfo2s() {
    let program = Program::build("heap_size.c");
    // In some versions huge pages change the layout of arenas, so the tracer falls back to sampling.
    for (threads, tunables, sampled) in [
        (1, "", false),
        (4, "", false),
        (4, "glibc.malloc.arena_max=2", false),
        (2, "glibc.malloc.hugetlb=2", (35..42).contains(&glibc_minor())),
    ] {
        let printed = printed(
            program.traced(&format!("phases {threads}")).env("GLIBC_TUNABLES", tunables).succeeds(),
        );
        let recorded = recorded(&program);
        let meta = program.scenario.trace("trace.bin").meta;
        let warns = meta.warnings.iter().any(|warning| warning.contains("only sampled"));
        assert_eq!((recorded.len(), meta.process.heap_sampled, warns), (4, sampled, sampled));
        for (printed, recorded) in printed.iter().zip(&recorded) {
            assert!(
                printed[0].abs_diff(recorded[0]) * 100 <= printed[0],
                "{threads} threads {tunables}: {printed:?} {recorded:?}"
            );
        }
    }
}

#[test]
fn rss_leaves_out_the_tracers_share() {
    let program = Program::build("heap_size.c");
    let untraced = printed(program.untraced("phases 1").succeeds());
    program.traced("phases 1").succeeds();
    for (untraced, recorded) in untraced.iter().zip(recorded(&program)) {
        assert!(untraced[1].abs_diff(recorded[1]) < 300 << 10, "{untraced:?} {recorded:?}");
    }
    assert!(program.totals().rss.unwrap().tracer > 500 << 10);
}

#[test]
fn mimallocs_heap_is_what_it_has_in_ram() {
    let libraries = format!("{}:{}", library_path().display(), mimalloc());
    let program = Program::build("heap_size.c").with("LD_PRELOAD", libraries);
    let printed = printed(program.traced("growing").succeeds());
    let recorded = recorded(&program);
    assert_eq!(recorded.len(), 4);
    for ([_, anonymous], [heap, _]) in printed.into_iter().zip(recorded) {
        assert!(anonymous.abs_diff(heap) < 4 << 20, "{anonymous} resident, a heap of {heap}");
    }
}
