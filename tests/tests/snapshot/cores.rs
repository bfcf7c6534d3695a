//! Core files, whole and damaged.

use std::os::unix::fs::FileExt;

use tracemalloc_tests::Scenario;

use crate::support::{Resting, SESSIONS};

fn read_core(resting: &Resting, core: &str) -> String {
    resting.scenario.analyze(&["snapshot", "--core", core, "-o", "core.bin"]).succeeds().stderr
}

#[test]
fn gcore_gives_what_the_process_itself_does() {
    let resting = Resting::new();
    resting.snapshot("live.bin", &[]);
    resting.scenario.run("gcore").args(["-o", "core", &resting.pid]).succeeds();
    let core = format!("core.{}", resting.pid);
    assert!(!read_core(&resting, &core).contains("warning"));
    assert_eq!(resting.blocks("core.bin"), resting.blocks("live.bin"));
    assert_eq!(resting.blocks_of("core.bin", "shop::Session"), SESSIONS);
}

#[test]
fn the_kernels_core_does_too_and_may_be_damaged_anywhere() {
    let pattern = std::fs::read_to_string("/proc/sys/kernel/core_pattern").unwrap();
    if !pattern.starts_with("core") {
        return tracemalloc_tests::skip(&format!("this system sends core files to {pattern}"));
    }
    let mut resting = Resting::with(&[], |scenario| {
        scenario.run("sh").args(["-c", "ulimit -c unlimited; exec ./resting"])
    });
    resting.snapshot("live.bin", &[]);
    resting.running.signal(libc::SIGABRT);
    resting.running.finish();
    let core = resting.scenario.files("core").remove(0);
    assert!(!read_core(&resting, &core).contains("warning"));
    assert_eq!(resting.blocks("core.bin"), resting.blocks("live.bin"));
    assert_eq!(resting.blocks_of("core.bin", "shop::Session"), SESSIONS);

    let file = std::fs::File::options().write(true).open(resting.scenario.path(&core)).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..12 {
        let len = file.metadata().unwrap().len();
        for _ in 0..200 {
            let at = rng.u64(64..if round % 2 == 0 { 40 << 20 } else { 1 << 20 }) / 8 * 8;
            file.write_all_at(&(rng.u64(..) >> rng.u32(..64)).to_le_bytes(), at).unwrap();
        }
        file.set_len(if round > 8 { len / 2 } else { len }).unwrap();
        let run = resting.scenario.analyze(&["snapshot", "--core", &core]).finish();
        assert!(run.status.success() || run.stderr.contains("cannot read core"), "{run:?}");
    }
}

#[test]
fn other_files_are_refused() {
    let scenario = Scenario::new();
    scenario.write("text", "no core");
    for (file, cause) in
        [("text", "not the core file"), ("/bin/sh", "not the core file"), (".", "plain file")]
    {
        let run = scenario.analyze(&["snapshot", "--core", file]).exits_with(2);
        assert!(run.stderr.contains(cause), "{run:?}");
    }
    assert_eq!(scenario.files(""), ["text"]);
}
