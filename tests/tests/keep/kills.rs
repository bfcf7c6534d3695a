use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use tracemalloc::Op;
use tracemalloc_tests::Scenario;

use super::{SERVICE, has_head, wait_until};

/// Checks all that is known of the service at any instant, and returns its calls so far.
fn check(scenario: &Scenario, trace: &str) -> u64 {
    let frag = scenario.analyze(&["frag", trace, "--json"]).succeeds();
    assert!(!frag.stderr.contains("only the part"), "{}", frag.stderr);
    let frag: serde_json::Value = serde_json::from_str(&frag.stdout).unwrap();
    assert!(frag["unmatched_frees"] == 0 && frag["missing_frees"] == 0, "{frag}");
    assert!(frag["peak_live_bytes"].as_u64().unwrap() >= 40 << 20);
    frag["events"].as_u64().unwrap()
}

#[test]
fn a_kill_of_either_process_at_any_instant_leaves_a_trace_that_opens() {
    let scenario = Scenario::new();
    let program = scenario.compile(SERVICE, &[]);
    for seed in 0..3 {
        let (scenario, mut rng) = (Scenario::new(), fastrand::Rng::with_seed(seed));
        let mut service = scenario.run(&program).args(["100000", "2", "25000"]).traced().start();
        service.wait_for("started");
        let keep = || scenario.analyze(&["keep", "32K"]).start();
        let (mut keeper, mut calls) = (keep(), 0);
        wait_until("the first fold", || has_head(&scenario));
        for _ in 0..4 {
            std::thread::sleep(Duration::from_micros(rng.u64(..150_000)));
            keeper.signal(libc::SIGKILL);
            assert_eq!(keeper.finish().stderr, "");
            keeper = keep();
            // This reads while the next keeper folds.
            let now = check(&scenario, "trace.bin");
            assert!(now >= std::mem::replace(&mut calls, now));
        }
        std::thread::sleep(Duration::from_micros(rng.u64(..100_000)));
        service.signal(libc::SIGKILL);
        service.finish();
        calls = check(&scenario, "trace.bin");

        wait_until("the files are joined", || !has_head(&scenario));
        assert_eq!(check(&scenario, "trace.bin"), calls);
        assert!(scenario.path("trace.bin").metadata().unwrap().len() < 400 << 10);
        let events = scenario.events("trace.bin");
        let is_table = |it: &&tracemalloc::Event| it.op == Op::Inherited && it.size == 1001;
        assert!(events.iter().filter(is_table).count() >= 300);
    }
}

#[test]
fn a_size_limit_counts_only_what_is_not_folded_and_a_running_trace_can_be_saved_and_watched() {
    let scenario = Scenario::new();
    let service = scenario.run(scenario.compile(SERVICE, &[])).args(["100000", "1", "10000"]);
    let _keeper = scenario.analyze(&["keep", "64K"]).start();
    let _service = service.env("TRACEMALLOC_MAX_SIZE", "2M").traced().start();
    let about = || scenario.path("trace.bin").metadata();
    wait_until("the first fold", || has_head(&scenario));
    scenario.analyze(&["control", "trace.bin", "mark", "early"]).succeeds();
    let watch = scenario.analyze(&["watch", "--interval", "100ms"]).start();
    watch.wait_for("leak_buffer");
    wait_until("3 MiB are written", || about().unwrap().len() > 3 << 20);
    wait_until("the start is freed", || about().unwrap().blocks() * 512 < 200 << 10);

    scenario.analyze(&["control", "trace.bin", "save", "copy.bin"]).succeeds();
    let elsewhere = Scenario::new();
    std::fs::copy(scenario.path("copy.bin"), elsewhere.path("copy.bin")).unwrap();
    assert!(check(&elsewhere, "copy.bin") > 500_000);
    let refusal = elsewhere.analyze(&["frag", "copy.bin", "--at", "early"]).exits_with(2).stderr;
    assert!(refusal.contains("marker `early` is folded"), "{refusal}");
}
