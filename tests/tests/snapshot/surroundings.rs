//! Processes that are busy, corrupt, stopped, apart from us, or not ours to read.

use std::os::unix::fs::PermissionsExt;

use tracemalloc_tests::{Scenario, analyze_path};

use crate::support::{Resting, SESSIONS};

fn proc_file(resting: &Resting, name: &str) -> String {
    std::fs::read_to_string(format!("/proc/{}/{name}", resting.pid)).unwrap()
}

fn is_root() -> bool {
    // SAFETY: it takes no arguments.
    unsafe { libc::geteuid() == 0 }
}

#[test]
fn the_process_gains_no_page_and_sees_no_interruption() {
    let resting = Resting::new();
    let memory = || {
        let status = proc_file(&resting, "status") + &proc_file(&resting, "smaps_rollup");
        let lines = status.lines().filter(|it| it.starts_with("Rss:") || it.starts_with("VmPTE:"));
        lines.collect::<String>()
    };
    // The first stop makes it run the code after its system calls.
    resting.step(libc::SIGUSR1, "trimmed");
    let before = memory();
    resting.snapshot("stopped.bin", &[]);
    assert!(!resting.snapshot("running.bin", &["--no-stop"]).stderr.contains("stopped"));
    assert_eq!(memory(), before);
    assert_eq!(resting.blocks("stopped.bin"), resting.blocks("running.bin"));
    resting.step(libc::SIGUSR2, "grown");
}

#[test]
fn a_stopped_process_stays_stopped() {
    let resting = Resting::new();
    let wait_until_stopped = || {
        let is_stopped = |_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            proc_file(&resting, "status").contains("T (stopped)")
        };
        assert!((0..3000).any(is_stopped));
    };
    resting.running.signal(libc::SIGSTOP);
    wait_until_stopped();
    resting.snapshot("s.bin", &[]);
    wait_until_stopped();
}

#[test]
fn a_busy_heap_can_be_read_with_and_without_a_stop() {
    let resting = Resting::new();
    resting.step(libc::SIGTERM, "busy");
    for options in [&[][..], &["--no-stop"]].repeat(5) {
        resting.snapshot("s.bin", options);
        assert_eq!(resting.blocks_of("s.bin", "shop::Session"), SESSIONS);
    }
    resting.step(libc::SIGUSR2, "grown");
}

#[test]
fn an_overwritten_header_costs_only_its_neighbours() {
    let resting = Resting::new();
    resting.step(libc::SIGHUP, "corrupt");
    assert!(resting.snapshot("s.bin", &[]).stderr.contains("is corrupt"));
    assert_eq!(resting.blocks_of("s.bin", "shop::Session"), SESSIONS - 1);
    assert_eq!(resting.measure("s.bin", "heap_bytes"), resting.fact("heap"));
}

#[test]
fn other_allocators_are_named() {
    for (name, library) in [
        ("jemalloc", "libjemalloc.so.2"),
        ("tcmalloc", "libtcmalloc_minimal.so.4"),
        ("mimalloc", tracemalloc_tests::mimalloc()),
    ] {
        let resting =
            Resting::with(&[], |scenario| scenario.run("./resting").env("LD_PRELOAD", library));
        let said = resting.snapshot("s.bin", &[]).stderr;
        assert!(
            said.contains(&format!("uses {name}")) && said.contains("analyze record"),
            "{said}"
        );
        assert_eq!(resting.scenario.trace("s.bin").meta.process.allocator, name);
        resting.scenario.analyze(&["frag", "s.bin"]).succeeds();
    }
}

#[test]
fn root_reads_another_users_process_in_other_namespaces() {
    if !is_root()
        || !Scenario::new().run("unshare").args(["-mpf", "true"]).finish().status.success()
    {
        return tracemalloc_tests::skip("it takes root, and the right to make namespaces");
    }
    // The program's file exists only inside.
    let inside = "mount -t tmpfs none /mnt && cp resting /mnt && exec setpriv --reuid 65534 --regid 65534 --clear-groups /mnt/resting";
    let mut resting = Resting::with(&[], |scenario| {
        std::fs::set_permissions(scenario.dir(), PermissionsExt::from_mode(0o777)).unwrap();
        let outside = format!("echo $$ >outside; exec unshare -mpf --mount-proc sh -c '{inside}'");
        scenario.run("sh").args(["-c", &outside])
    });
    resting.pid = std::fs::read_to_string(resting.scenario.path("outside")).unwrap().trim().into();
    resting.pid = proc_file(&resting, &format!("task/{}/children", resting.pid)).trim().into();
    resting.snapshot("s.bin", &[]);
    assert_eq!(resting.blocks_of("s.bin", "shop::Session"), SESSIONS);
}

#[test]
fn a_refusal_names_what_is_missing() {
    let mut resting = Resting::new();
    let Resting { scenario, pid, .. } = &resting;
    if is_root() {
        std::fs::set_permissions(scenario.dir(), PermissionsExt::from_mode(0o777)).unwrap();
        scenario.run("install").arg(analyze_path()).arg("analyze").succeeds();
        let as_nobody = scenario.run("setpriv").args(["--reuid", "65534", "./analyze"]);
        let said = as_nobody.args(["snapshot", "--pid", pid]).exits_with(2).stderr;
        assert!(said.contains("another user") && said.contains("CAP_SYS_PTRACE"), "{said}");
    }
    // Until it is waited for, the id stays its own.
    resting.running.signal(libc::SIGKILL);
    while !proc_file(&resting, "status").contains("Threads:\t1\n")
        || proc_file(&resting, "status").contains("VmSize")
    {
        std::thread::yield_now();
    }
    let said = scenario.analyze(&["snapshot", "--pid", pid]).exits_with(2).stderr;
    assert!(said.contains("it has ended"), "{said}");
    resting.running.finish();
}
