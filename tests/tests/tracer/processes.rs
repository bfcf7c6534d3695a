use tracemalloc::Op;
use tracemalloc::input::Ending;

use crate::support::{Program, read};

fn names(program: &Program) -> Vec<String> {
    let without_pid = |name: String| {
        name.split('.')
            .map(|part| if part.len() > 1 && part.parse::<u32>().is_ok() { "PID" } else { part })
            .collect::<Vec<_>>()
            .join(".")
    };
    program.scenario.files("trace.").into_iter().map(without_pid).collect()
}

#[test]
fn forks_among_allocating_threads() {
    for (name, value) in [
        ("TRACEMALLOC_WRITER", "inline"),
        ("TRACEMALLOC_WRITER", "thread"),
        ("TRACEMALLOC_HEAP", "first-fit"),
    ] {
        let program = Program::build("processes.c").with(name, value);
        program.is_traced_exactly("fork_among_threads");
        assert_eq!(program.traces().len(), 21);
    }
}

#[test]
fn a_child_knows_the_blocks_it_inherited() {
    let program = Program::build("processes.c");
    program.is_traced_exactly("inheritance");
    assert_eq!(names(&program), ["trace.bin", "trace.processes.PID.bin"]);
    let child = &program.scenario.files("trace.")[1];
    let inherited =
        program.scenario.events(child).into_iter().filter(|event| event.op == Op::Inherited);
    assert!(inherited.map(|event| event.size).eq([1000, 5_000_000]));
    let totals = read(&program.scenario.trace(child)).0;
    assert_eq!((totals.allocations, totals.live_requested), (1, 5_000_000));
    // The main arena's first 132 KiB, and the large block's own pages.
    assert_eq!(totals.heap(), 135_168 + 5_001_216);
    assert_eq!(
        program.scenario.json(&["sites", child, "--by", "live", "--at", "end"])["sites"][0]["function"],
        "make_heirloom"
    );

    std::fs::remove_file(program.scenario.path("trace.bin")).unwrap();
    let orphan = program.scenario.trace(child).meta;
    assert!(
        !orphan.complete()
            && orphan.warnings[0].contains("its parent's trace is not in the same directory")
    );
}

#[test]
fn a_fork_that_runs_no_handlers() {
    Program::build("processes.c").is_traced_exactly("raw_fork");
}

#[test]
fn a_daemon_writes_beside_the_first_trace() {
    let program = Program::build("processes.c");
    std::fs::create_dir(program.scenario.path("elsewhere")).unwrap();
    program.untraced("daemonize").succeeds();
    std::fs::remove_dir_all(program.scenario.path("elsewhere")).unwrap();
    std::fs::create_dir(program.scenario.path("elsewhere")).unwrap();
    program.traced("daemonize").succeeds();
    program.assert_exact();
    assert_eq!(program.traces().len(), 4);
}

#[test]
fn vfork_posix_spawn_and_failing_execs() {
    let program = Program::build("processes.c");
    program.is_traced_exactly("spawning");
    // Three programs were started, and one forked child exited when its exec failed.
    assert_eq!(program.scenario.files("trace.").len(), 1 + 3 + 1);
}

#[test]
fn after_an_exec_the_main_trace_is_the_newest_program() {
    let program = Program::build("processes.c");
    std::fs::copy(&program.path, program.scenario.path("successor")).unwrap();
    program.is_traced_exactly("replacing_itself");
    assert_eq!(names(&program), ["trace.bin", "trace.processes.PID.bin"]);
    let traces = program.traces();
    assert_eq!(
        [&traces[0], &traces[1]].map(|trace| (read(trace).1, trace.meta.ending.clone())),
        [(7, Ending::Exit), (5005, Ending::Exec)]
    );
}

#[test]
fn a_shell_wrapper_and_an_earlier_run() {
    let program = Program::build("processes.c");
    let wrapper = || {
        program.scenario.run("sh").args(["-c", "./processes short_job; exec ./processes short_job"])
    };
    program.tracing(wrapper()).succeeds();
    assert_eq!(names(&program), ["trace.bin", "trace.processes.PID.bin", "trace.sh.PID.bin"]);
    let first_run = program.scenario.trace("trace.bin").meta.process;
    assert_eq!(first_run.command, ["./processes", "short_job"]);

    wrapper().traced().succeeds();
    assert_eq!(program.scenario.trace("trace.bin.old").meta.process.id, first_run.id);
    assert_ne!(program.scenario.trace("trace.bin").meta.process.run, first_run.run);
}

#[test]
fn a_parallel_make() {
    let program = Program::build("processes.c");
    program.scenario.write("Makefile", "all: a b c d e f g h\n%:\n\t@cd / && cd - >/dev/null && ./processes short_job\nMakefile: ;\nall: ;\n");
    assert_eq!(program.tracing(program.scenario.run("make").arg("-j8")).succeeds().stderr, "");
    let jobs = program
        .traces()
        .into_iter()
        .filter(|trace| trace.meta.process.executable.ends_with("/processes"));
    assert_eq!(jobs.map(|trace| read(&trace).1).collect::<Vec<_>>(), [7; 8]);
    assert!(program.scenario.trace("trace.bin").meta.process.executable.ends_with("/make"));
    assert!(
        program
            .traces()
            .iter()
            .all(|trace| trace.meta.complete() && read(trace).0.unmatched_frees == 0)
    );
}

#[test]
fn concurrent_runs_keep_each_others_traces() {
    let program = Program::build("ending.c");
    let runs: Vec<_> = (0..6).map(|_| program.untraced("not_yet").traced().start()).collect();
    runs.iter().for_each(|run| run.wait_for("ready"));
    assert_eq!(program.traces().len(), 6);
    program.assert_exact();
}

#[test]
fn children_can_be_left_out() {
    let program = Program::build("processes.c").with("TRACEMALLOC_CHILDREN", "off");
    for scenario in ["spawning", "fork_among_threads", "raw_fork"] {
        program.behaves_the_same(scenario);
        assert_eq!(names(&program), ["trace.bin"]);
        assert!(program.made().contains_key(program.recorded().keys().next().unwrap()));
    }
}

#[test]
fn a_pattern_names_every_process() {
    let program = Program::build("processes.c").with("TRACEMALLOC_OUT", "trace.%p.%e.bin");
    program.is_traced_exactly("inheritance");
    assert_eq!(names(&program), ["trace.PID.processes.bin"; 2]);
}

#[test]
fn a_child_with_a_writer_thread_can_set_its_user() {
    Program::build("processes.c")
        .with("TRACEMALLOC_WRITER", "thread")
        .is_traced_exactly("child_sets_its_user");
}

#[test]
fn a_fork_on_an_embedded_heap_waits_for_stdio_first() {
    Program::build("processes.c")
        .with("TRACEMALLOC_HEAP", "tlsf")
        .is_traced_exactly("fork_among_streams");
}

#[test]
fn a_fork_in_a_signal_handler_crashes_no_child() {
    let program = Program::build("processes.c");
    assert!(program.behaves_the_same("fork_in_signal_handler").status.success());
    assert_eq!(read(&program.scenario.trace("trace.bin")).0.unmatched_frees, 0);
}

#[test]
fn processes_with_the_same_id_keep_each_others_files() {
    let program = Program::build("ending.c");
    let contained = |script: &str| {
        program
            .scenario
            .run("unshare")
            .args(["-rpf", "sh", "-c", script])
            .arg(tracemalloc_tests::library_path())
    };
    if !contained("true").finish().status.success() {
        return tracemalloc_tests::skip("this system allows no process namespaces");
    }
    for scenario in ["by_exit", "by_kill", "by_exit"] {
        contained(&format!("LD_PRELOAD=$0 ./ending {scenario}; true")).succeeds();
    }
    let killed = program.scenario.trace("trace.bin.old");
    assert_eq!((read(&killed).1, &killed.meta.ending), (50_009, &Ending::Unfinished));

    let thrice = program
        .scenario
        .run("sh")
        .args(["-c", "for i in 1 2 3; do unshare -rpf ./ending by_exit; sleep 0.02; done"]);
    program.tracing(thrice).env("TRACEMALLOC_OUT", "trace.%p.bin").succeeds();
    assert_eq!(program.traces().iter().filter(|trace| read(trace).1 == 50_012).count(), 3);
}
