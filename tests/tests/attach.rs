//! `analyze record --pid`, on processes that these tests start.
//!
//! `ATTACH_ROUNDS` sets how often the busy program is attached to.

use std::time::Duration;

use tracemalloc::Op;
use tracemalloc::heap::HeapState;
use tracemalloc_tests::{Run, Running, Scenario};

const EVERYTHING: &str = "3 registers waits malloc handlers loader children";
const FULL_RELRO: &str = "-Wl,-z,relro,-z,now";

/// `busy.c`, running.
struct Busy {
    running: Running,
    pid: String,
    scenario: Scenario,
}

impl Busy {
    fn new(arguments: &str) -> Busy {
        Busy::with(&[], &format!("exec ./busy {arguments}"))
    }

    fn with(flags: &[&str], script: &str) -> Busy {
        let scenario = Scenario::new();
        scenario.compile("tests/programs/snapshot/busy.c", &[flags, &["-ldl"]].concat());
        let library = ["-shared", "-fPIC", FULL_RELRO];
        scenario.compile_as("late.so", "tests/programs/snapshot/late.c", &library);
        let script = format!("echo $$ >pid; {script}");
        let running = scenario.run("sh").args(["-c", &script]).time_limit(1800).start();
        running.wait_for("ready");
        let pid = std::fs::read_to_string(scenario.path("pid")).unwrap().trim().into();
        Busy { running, pid, scenario }
    }

    fn record(&self, options: &[&str]) -> Run {
        self.scenario.analyze(&["record", "--pid", &self.pid]).args(options)
    }

    /// Returns once it records.
    fn attach(&self) -> Running {
        let script = "exec \"$0\" record --pid \"$1\" 2>&1";
        let run = self.scenario.run("sh").args(["-c", script]);
        let analyze = run.arg(tracemalloc_tests::analyze_path()).arg(&self.pid).start();
        analyze.wait_for("Ctrl-C");
        analyze
    }

    /// Records while the program loads a library and frees its first blocks.
    fn record_step(&self, step: u32) {
        let mut analyze = self.attach();
        self.running.signal(libc::SIGUSR1);
        self.running.wait_for(&format!("obeyed {step}"));
        analyze.signal(libc::SIGINT);
        let finished = analyze.finish();
        assert!(finished.status.success(), "{finished:?}");
    }

    fn mallocs_of(&self, size: u64) -> usize {
        let events = self.scenario.events("trace.bin");
        events.iter().filter(|it| it.op == Op::Malloc && it.size == size).count()
    }

    fn totals(&self) -> tracemalloc::heap::Totals {
        let trace = self.scenario.trace("trace.bin");
        let mut heap = HeapState::new(&trace.meta);
        trace.for_each(|event| _ = heap.apply(event)).unwrap();
        *heap.totals()
    }

    fn proc_file(&self, name: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{name}", self.pid)).unwrap()
    }

    fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.pid)).unwrap().count()
    }

    #[track_caller]
    fn ends_unharmed(&mut self) {
        self.running.signal(libc::SIGTERM);
        let finished = self.running.finish();
        assert!(
            finished.stdout.ends_with("unharmed\n") && finished.stderr.is_empty(),
            "{finished:?}"
        );
    }
}

fn rounds() -> u32 {
    std::env::var("ATTACH_ROUNDS").map_or(20, |rounds| rounds.parse().unwrap())
}

#[test]
fn earlier_blocks_and_later_libraries_are_known_however_it_was_linked() {
    for flags in [&["-Wl,-z,lazy"][..], &[FULL_RELRO, "-fno-plt"], &["-no-pie", "-fno-pie"]] {
        let mut busy = Busy::with(flags, "exec ./busy 0 idle");
        let descriptors = busy.descriptors();
        busy.record_step(1);
        let totals = busy.totals();
        assert_eq!((totals.unmatched_frees, totals.missing_frees), (0, 0), "{flags:?}");
        assert!(totals.frees >= 1000);
        assert_eq!([11111, 22222].map(|size| busy.mallocs_of(size)), [1, 1]);
        let sites = busy.scenario.analyze(&["sites", "--by", "live", "--at", "end"]).succeeds();
        assert!(sites.stdout.contains("construct (late.c:6)"), "{sites:?}");

        // The recording ends with the heap that a snapshot finds.
        busy.scenario.analyze(&["snapshot", "--pid", &busy.pid]).succeeds();
        let diff = busy.scenario.json(&["diff", "trace.bin", "snapshot.bin", "--at", "end"]);
        for measure in ["heap_bytes", "live_blocks"] {
            assert_eq!(diff["measures"][measure]["change"], 0, "{measure}");
        }
        assert_eq!(busy.descriptors(), descriptors);

        busy.record_step(2);
        assert_eq!([11111, 22222].map(|size| busy.mallocs_of(size)), [0, 1]);
        busy.ends_unharmed();
    }
}

#[test]
fn detaching_leaves_no_way_into_the_tracer() {
    let mut busy = Busy::new("0 idle");
    busy.record_step(1);
    let maps = busy.proc_file("maps");
    let range = |line: &str| {
        let mut ends = line.split(['-', ' ']).map(|hex| u64::from_str_radix(hex, 16).unwrap());
        ends.next().unwrap()..ends.next().unwrap()
    };
    let code = maps.lines().find(|it| it.contains("memfd:tracemalloc") && it.contains("r-xp"));
    let (code, memory) =
        (range(code.unwrap()), std::fs::File::open(format!("/proc/{}/mem", busy.pid)));
    let memory = memory.unwrap();
    for line in maps.lines().filter(|it| it.ends_with("/busy") || it.ends_with("/late.so")) {
        let mut bytes = vec![0; range(line).count()];
        std::os::unix::fs::FileExt::read_exact_at(&memory, &mut bytes, range(line).start).unwrap();
        assert!(!bytes.as_chunks().0.iter().any(|&word| code.contains(&u64::from_ne_bytes(word))));
    }
    busy.ends_unharmed();
}

#[test]
fn a_busy_program_bears_many_attachments() {
    let mut busy = Busy::new(EVERYTHING);
    let (mut calls, mut mismatches) = (0, 0);
    for _ in 0..rounds() {
        busy.record(&["--duration", "20ms"]).succeeds();
        let totals = busy.totals();
        calls += totals.calls;
        mismatches += totals.unmatched_frees + totals.missing_frees;
    }
    eprintln!("{calls} calls, {mismatches} without their other half");
    // Each thread may have a call under way as recording starts.
    assert!(calls > 1000 && mismatches <= 5 * u64::from(rounds()));
    busy.ends_unharmed();
}

#[test]
fn a_lone_thread_can_be_borrowed_whatever_it_does() {
    for activity in ["registers", "waits", "malloc", "handlers", "loader malloc"] {
        let mut busy = Busy::new(&format!("0 {activity}"));
        (0..rounds() / 5).for_each(|_| _ = busy.record(&["--duration", "1ms"]).succeeds());
        busy.ends_unharmed();
    }
}

#[test]
fn analyze_may_be_killed_at_any_time() {
    let mut rng = fastrand::Rng::with_seed(1);
    for arguments in [EVERYTHING, "0 registers waits"] {
        // A kill just after the stop leaves epoll_wait with EINTR, as docs/running.md says.
        let mut busy = Busy::with(&[], &format!("BEAR_EINTR=1 exec ./busy {arguments}"));
        for round in 0..rounds() {
            let mut analyze = busy.record(&["--duration", "5ms"]).start();
            // Every other time, it dies while it holds a thread.
            let is_traced = |_| !busy.proc_file("status").contains("TracerPid:\t0\n");
            let _ = (0..20_000).filter(|_| round % 2 == 0).any(is_traced);
            std::thread::sleep(Duration::from_micros(
                rng.u64(..[3_000, 150_000][round as usize % 2]),
            ));
            analyze.signal(libc::SIGKILL);
            analyze.finish();
        }
        busy.record_step(1);
        assert_eq!(busy.mallocs_of(22222), 1);
        busy.ends_unharmed();
    }
}

#[test]
fn the_tracer_stops_by_itself_without_analyze() {
    let mut busy = Busy::new("0 malloc");
    let descriptors = busy.descriptors();
    let mut analyze = busy.attach();
    assert!(busy.record(&["-o", "second.bin"]).exits_with(2).stderr.contains("another analyze"));
    analyze.signal(libc::SIGKILL);
    analyze.finish();
    let has_stopped = |_| {
        std::thread::sleep(Duration::from_millis(10));
        busy.descriptors() == descriptors
    };
    assert!((0..6000).any(has_stopped));
    busy.ends_unharmed();
}

#[test]
fn recording_ends_with_the_process() {
    for (signal, is_complete) in [(libc::SIGTERM, true), (libc::SIGKILL, false)] {
        let busy = Busy::new("1 idle");
        let mut analyze = busy.attach();
        busy.running.signal(libc::SIGUSR1);
        busy.running.wait_for("obeyed");
        busy.running.signal(signal);
        assert!(analyze.finish().status.success());
        assert_eq!(busy.scenario.trace("trace.bin").meta.complete(), is_complete);
        assert_eq!(busy.mallocs_of(22222), 1);
    }
}

#[test]
fn other_allocators_give_the_new_calls() {
    for library in ["libjemalloc.so.2", "libtcmalloc_minimal.so.4", tracemalloc_tests::mimalloc()] {
        let mut busy =
            Busy::with(&[], &format!("LD_PRELOAD={library} exec ./busy 1 waits malloc registers"));
        busy.record_step(1);
        assert_eq!(busy.mallocs_of(22222), 1, "{library}");
        assert!(!busy.scenario.trace("trace.bin").meta.has.heap_size);
        assert!(busy.scenario.json(&["frag"])["memory"].is_null());
        busy.ends_unharmed();
    }
}

#[test]
fn root_records_another_users_process_in_other_namespaces() {
    if !Scenario::new().run("unshare").args(["-mpf", "true"]).finish().status.success() {
        return tracemalloc_tests::skip("it takes root, and the right to make namespaces");
    }
    // Its files exist only inside, where it can write none.
    let inside = "mount -t tmpfs -o mode=755 none /mnt && cp busy late.so /mnt && cd /mnt && exec setpriv --reuid 65534 --regid 65534 --clear-groups ./busy 1 malloc waits";
    let mut busy = Busy::with(&[], &format!("exec unshare -mpf --mount-proc sh -c '{inside}'"));
    busy.pid = busy.proc_file(&format!("task/{}/children", busy.pid)).trim().into();
    busy.record(&["--duration", "1s"]).succeeds();
    let sites = busy.scenario.analyze(&["sites", "--by", "count"]).succeeds();
    assert!(sites.stdout.contains("churn (busy.c:"), "{sites:?}");
    busy.scenario.run("kill").arg(&busy.pid).succeeds();
    assert!(busy.running.finish().stdout.ends_with("unharmed\n"));
}

#[test]
fn what_cannot_be_recorded_is_refused_and_left_alone() {
    let library = tracemalloc_tests::library_path();
    let traced =
        format!("LD_PRELOAD={} TRACEMALLOC_OUT=own.bin exec ./busy 0 idle", library.display());
    for (flags, script, cause) in [
        (&["-static"][..], "exec ./busy 0 idle", "linked statically"),
        (&[], &traced, "has a trace already"),
    ] {
        let mut busy = Busy::with(flags, script);
        let said = busy.record(&[]).exits_with(2).stderr;
        assert!(said.contains(cause), "{said}");
        busy.ends_unharmed();
    }
}
