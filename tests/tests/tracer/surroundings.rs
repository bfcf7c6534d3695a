use std::os::unix::fs::{PermissionsExt, symlink};

use tracemalloc::Op;
use tracemalloc::input::Ending;
use tracemalloc_tests::{Finished, Scenario, library_path};

use crate::support::{Program, read};

#[track_caller]
fn assert_said_once(finished: &Finished, words: &str) {
    assert_eq!(finished.stdout, "done\n");
    assert!(
        finished.stderr.lines().count() == 1
            && finished.stderr.starts_with("tracemalloc: ")
            && finished.stderr.contains(words),
        "{}",
        finished.stderr
    );
}

fn is_root() -> bool {
    // SAFETY: it takes no arguments.
    unsafe { libc::geteuid() == 0 }
}

#[test]
fn descriptors_and_directories_are_the_programs_own() {
    let program = Program::build("surroundings.c");
    for scenario in [
        "lowest_descriptors",
        "closing_everything",
        "replacing_descriptors",
        "changing_directory",
        "dropping_privileges",
    ] {
        program.is_traced_exactly(scenario);
    }
}

#[test]
fn tight_limits_on_address_space_and_descriptors() {
    for heap in ["system", "first-fit"] {
        let program = Program::build("surroundings.c").with("TRACEMALLOC_HEAP", heap);
        assert_eq!(
            program
                .traced_after("ulimit -v 30000; ulimit -n 40", "closing_everything")
                .succeeds()
                .stderr,
            ""
        );
        program.assert_exact();
    }
}

#[test]
fn a_file_size_limit_stops_the_recording_and_not_the_program() {
    let program = Program::build("surroundings.c");
    assert_said_once(&program.traced_after("ulimit -f 400", "noisy").succeeds(), "ulimit -f");
    let trace = program.scenario.trace("trace.bin");
    let totals = read(&trace).0;
    assert!(!trace.meta.complete() && totals.allocations > 10_000 && totals.unmatched_frees == 0);
    assert_eq!(program.scenario.files("trace."), ["trace.bin"]);
    assert_said_once(&program.traced_after("ulimit -f 2", "noisy").succeeds(), "ulimit -f");
}

#[test]
fn a_full_disk_stops_the_recording_and_not_the_program() {
    let program = Program::build("surroundings.c");
    let in_own_mounts = |script: &str| {
        program.scenario.run("unshare").args(["-rm", "sh", "-c", script]).arg(library_path())
    };
    let mount = "mkdir -p small && mount -t tmpfs -o size=400k none small";
    if !in_own_mounts(mount).finish().status.success() {
        return tracemalloc_tests::skip("this system allows no private mounts");
    }
    let script = format!(
        "{mount} && TRACEMALLOC_OUT=small/trace.bin LD_PRELOAD=$0 ./surroundings noisy && cp small/* ."
    );
    assert_said_once(&in_own_mounts(&script).succeeds(), "no space left");
    assert!(program.totals().allocations > 10_000);
}

#[test]
fn max_size_ends_the_recording_cleanly() {
    let program = Program::build("surroundings.c").with("TRACEMALLOC_MAX_SIZE", "100K");
    assert_said_once(&program.traced("noisy").succeeds(), "TRACEMALLOC_MAX_SIZE");
    assert!(
        (50_000..=102_400).contains(&program.scenario.path("trace.bin").metadata().unwrap().len())
    );
    assert!(matches!(program.scenario.trace("trace.bin").meta.ending, Ending::Stopped(_)));
    assert_eq!(program.totals().unmatched_frees, 0);

    assert_eq!(program.traced("noisy_with_own_stderr").succeeds().stderr, "");
    assert_eq!(program.scenario.path("own.txt").metadata().unwrap().len(), 0);
}

#[test]
fn a_path_that_cannot_be_written_is_reported_once_for_the_whole_run() {
    let program = Program::build("surroundings.c");
    for (path, cause) in [
        ("missing/trace.bin", "no such file"),
        ("/proc/trace.bin", "/proc/trace.bin"),
        (".", "not a regular file"),
    ] {
        let shell = program.scenario.run("sh").args(["-c", "/bin/true; ./surroundings noisy"]);
        assert_said_once(&program.tracing(shell).env("TRACEMALLOC_OUT", path).succeeds(), cause);
    }
}

#[test]
fn a_mistyped_setting_is_named() {
    let program = Program::build("surroundings.c");
    for (name, value, advice) in [
        ("TRACEMALLOC_STACK", "8", "STACKS"),
        ("TRACEMALLOC_STACKS", "many", "0 to 256"),
        ("TRACEMALLOC_TIMING", "maybe", "on or off"),
        ("TRACEMALLOC_WRITER", "fast", "inline or thread"),
        ("TRACEMALLOC_MAX_SIZE", "big", "64M"),
        ("TRACEMALLOC_HEAP", "frist-fit", "first-fit, next-fit"),
        ("TRACEMALLOC_HEAP", "tlsf:limt=1M", "limit"),
    ] {
        let finished = program.traced("noisy").env(name, value).succeeds();
        assert_said_once(&finished, &format!("{name}={value}"));
        assert_said_once(&finished, advice);
        assert!(program.scenario.trace("trace.bin").meta.warnings[0].contains(name));
    }
}

#[test]
fn traces_are_private_and_never_written_through_a_link() {
    let program = Program::build("surroundings.c");
    program.traced_after("umask 0", "markers").succeeds();
    assert_eq!(
        program.scenario.path("trace.bin").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );

    let target = program.scenario.write("precious", "unchanged");
    let run = program.traced("noisy");
    symlink(&target, program.scenario.path("trace.bin")).unwrap();
    assert_said_once(&run.succeeds(), "symbolic link");
    assert_eq!(std::fs::read_to_string(target).unwrap(), "unchanged");
}

#[test]
fn a_privileged_program_ignores_the_settings() {
    if !is_root() {
        return tracemalloc_tests::skip("only root can make a program setgid to another group");
    }
    // The loader ignores LD_PRELOAD there, so the program links the tracer instead.
    // Newer toolchains give the library a soname, and the loader then has to search for it.
    let library = library_path();
    let search = format!("-Wl,--no-as-needed,-rpath,{}", library.parent().unwrap().display());
    let flags = [&search, library.to_str().unwrap()];
    let program = Program::build_in(Scenario::new(), "surroundings.c", &flags);
    let run = || program.untraced("noisy").env("TRACEMALLOC_OUT", "chosen.bin").succeeds();
    run();
    std::fs::remove_file(program.scenario.path("chosen.bin")).unwrap();
    std::os::unix::fs::chown(&program.path, None, Some(65534)).unwrap();
    std::fs::set_permissions(&program.path, PermissionsExt::from_mode(0o2755)).unwrap();
    assert_eq!(run().stderr, "");
    assert!(program.scenario.files("chosen").is_empty() && program.traces().is_empty());
}

#[test]
fn the_programs_own_mappings_are_followed() {
    let program = Program::build("surroundings.c");
    program.is_traced_exactly("own_mappings");
    assert_eq!(program.totals().own_mappings, 50 << 20);
}

#[test]
fn markers_and_pauses_work_however_the_program_is_linked() {
    for flags in [&["-pie"][..], &["-no-pie", "-fno-pie"]] {
        let program = Program::build_in(Scenario::new(), "surroundings.c", flags);
        program.is_traced_exactly("markers");
        let (trace, events) =
            (program.scenario.trace("trace.bin"), program.scenario.events("trace.bin"));
        let markers = events
            .iter()
            .filter(|event| event.op == Op::Marker)
            .map(|event| &trace.meta.markers[&event.address]);
        assert!(markers.eq(["loaded"; 2]));
        assert_eq!((program.totals().live_blocks, program.totals().frees_of_unrecorded), (1, 1));
    }
}
