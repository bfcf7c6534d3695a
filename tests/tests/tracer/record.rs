use std::os::unix::process::ExitStatusExt;

use tracemalloc::Op;
use tracemalloc_tests::Scenario;

use crate::support::Program;

#[test]
fn flags_become_settings_and_the_next_command_is_given() {
    let program = Program::build("ending.c");
    let flags = [
        "record",
        "-o",
        "it's here.bin",
        "--heap",
        "tlsf",
        "--stacks",
        "0",
        "--timing",
        "--writer",
        "thread",
        "--max-size",
        "64MB",
    ];
    let finished =
        program.scenario.analyze(&flags).args(["--", "./ending", "by_exit"]).exits_with(3);
    assert!(
        finished.stdout.is_empty()
            && finished.stderr.ends_with("next: analyze why 'it'\\''s here.bin'\n"),
        "{}",
        finished.stderr
    );
    let meta = program.scenario.trace("it's here.bin").meta;
    assert!(
        meta.complete()
            && meta.has.timing
            && !meta.has.stacks
            && meta.process.allocator_detail == "tlsf"
    );
}

#[test]
fn signals_go_in_and_come_out() {
    let program = Program::build("ending.c");
    for signal in [libc::SIGTERM, libc::SIGINT] {
        let mut running = program.scenario.analyze(&["record", "./ending", "not_yet"]).start();
        running.wait_for("ready");
        running.signal(signal);
        let finished = running.finish();
        assert_eq!(finished.status.signal(), Some(signal));
        assert!(finished.stderr.contains(".rings; keep the two together"), "{}", finished.stderr);
    }
}

#[test]
fn programs_that_cannot_be_traced_are_explained() {
    let scenario = Scenario::new();
    scenario.compile_as("static", "tests/programs/tracer/accesses.c", &["-static"]);
    let said = scenario.analyze(&["record", "--", "./static"]).exits_with(99).stderr;
    assert!(
        said.contains("./static is statically linked") && said.contains("nothing was recorded"),
        "{said}"
    );

    let said = scenario.analyze(&["record", "--", "true"]).succeeds().stderr;
    assert!(said.contains("no allocation was recorded"), "{said}");

    for (args, words) in [
        (&["--", "no-such-program"][..], "cannot run no-such-program: no such program"),
        (&["--heap", "frist", "--", "true"], "first-fit, next-fit"),
        (&["-o", "missing/trace.bin", "--", "true"], "cannot write missing/trace.bin"),
    ] {
        let said = scenario.analyze(&["record"]).args(args).exits_with(2).stderr;
        assert!(said.contains(words), "{said}");
    }
}

#[test]
fn accesses_are_the_programs_own_and_fall_in_their_blocks() {
    let program = Program::build("accesses.c");
    program.scenario.analyze(&["record", "--accesses", "--", "./accesses"]).exits_with(99);
    let (trace, events) =
        (program.scenario.trace("trace.bin"), program.scenario.events("trace.bin"));
    assert!(trace.meta.complete() && trace.meta.has.accesses && !trace.meta.has.time);
    let block =
        |size| *events.iter().find(|event| event.op.is_allocation() && event.size == size).unwrap();
    let accesses = |size| {
        [Op::Load, Op::Store].map(|op| {
            events
                .iter()
                .filter(|event| event.op == op && event.address == block(size).address)
                .count()
        })
    };
    assert_eq!([400, 50, 4000].map(accesses), [[7, 100], [0, 7], [1, 0]]);
    assert_eq!(block(4000).old_address, block(400).address);
    let caller = trace.meta.stacks.walk(block(50).stack).next().unwrap();
    assert_eq!(trace.meta.stacks.modules[&caller.module].path, program.path);
    assert_eq!(program.scenario.files(""), ["accesses", "trace.bin"]);
}
