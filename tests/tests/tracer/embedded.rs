use std::os::unix::process::ExitStatusExt;

use tracemalloc::Op;
use tracemalloc_tests::{Scenario, source};

use crate::support::{Program, read};

const HEAPS: [&str; 5] = ["first-fit", "segregated", "best-fit", "tlsf", "buddy"];

fn on(heap: &str, source: &str) -> Program {
    Program::build(source).with("TRACEMALLOC_HEAP", heap)
}

#[test]
fn every_heap_honours_every_function() {
    let program = Program::build("contract.c");
    let others = [
        "next-fit",
        "worst-fit",
        "simple-segregated",
        "double-buddy",
        "symbian",
        "myheap",
        "static-array:limit=8M",
        "naive",
        "vheap",
        "dalvik",
    ];
    for heap in HEAPS.iter().chain(&others) {
        assert_eq!(
            program.traced("every_function").env("TRACEMALLOC_HEAP", heap).succeeds().stderr,
            ""
        );
        program.assert_exact();
        assert_eq!(program.scenario.trace("trace.bin").meta.process.allocator_detail, *heap);
    }
}

#[test]
fn failures_and_threads_are_as_with_glibc() {
    for heap in HEAPS {
        on(heap, "contract.c").is_traced_exactly("edges");
        let program = on(heap, "threads.c");
        program.is_traced_exactly("sharing_one_arena");
        program.is_traced_exactly("signal_handler");
        on(heap, "embedded.c").is_traced_exactly("zeroing");
    }
}

#[test]
fn a_free_top_goes_back_to_the_kernel() {
    for heap in ["first-fit", "segregated", "tlsf"] {
        let program = on(heap, "embedded.c");
        program.is_traced_exactly("giving_back");
        assert!(program.totals().heap() < 16 << 10);
    }
}

#[test]
fn the_systems_blocks_go_back_to_the_system() {
    assert_eq!(
        on("first-fit", "embedded.c").behaves_the_same("foreign_pointers").stdout,
        "from glibc\n"
    );
}

#[test]
fn a_double_free_is_reported_with_its_address() {
    for heap in HEAPS {
        let finished = on(heap, "embedded.c").traced_after("ulimit -c 0", "double_free").finish();
        assert_eq!(finished.status.signal(), Some(libc::SIGABRT));
        assert_eq!(
            finished.stderr,
            format!("tracemalloc: free({}): double free\n", finished.stdout)
        );
    }
}

#[test]
fn a_failure_in_a_bounded_heap_records_what_was_free() {
    let program = on("first-fit:limit=1M", "embedded.c");
    program.traced("fragmented").succeeds();
    let events = program.scenario.events("trace.bin");
    let full: Vec<_> = events
        .iter()
        .filter(|event| event.op == Op::HeapFull)
        .map(|event| (event.address, event.size))
        .collect();
    assert!(matches!(full[..], [(_, ..1008), (1008..2016, 500_000..540_000)]), "{full:?}");
    assert_eq!((program.totals().failed_allocations, program.totals().heap()), (2, 1 << 20));
}

#[test]
fn real_programs_print_the_same_on_every_main_heap() {
    let scenario = Scenario::new();
    let workload =
        |name: &str| source(&format!("tools/workloads/{name}")).to_str().unwrap().to_owned();
    let maps = scenario.compile("tools/workloads/maps.cpp", &[]);
    let commands = [
        vec!["sqlite3".into(), ":memory:".into(), format!(".read '{}'", workload("orders.sql"))],
        vec!["/usr/bin/python3".into(), workload("parse.py")],
        vec!["perl".into(), workload("hashes.pl")],
        vec![maps.to_str().unwrap().to_owned()],
    ];
    for command in commands {
        let run = || scenario.run(&command[0]).args(&command[1..]).env("PYTHONMALLOC", "malloc");
        let untraced = run().succeeds();
        for heap in HEAPS {
            assert_eq!(
                run()
                    .traced()
                    .env("TRACEMALLOC_HEAP", heap)
                    .env("TRACEMALLOC_STACKS", "0")
                    .finish(),
                untraced,
                "{heap} {command:?}"
            );
            let totals = read(&scenario.trace("trace.bin")).0;
            assert!(totals.allocations > 500_000 && totals.unmatched_frees == 0);
        }
    }
}
