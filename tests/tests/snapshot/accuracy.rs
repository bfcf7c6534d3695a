//! A snapshot against glibc's own count, a full trace and the kernel.

use tracemalloc::Op;

use crate::support::{Resting, SESSIONS, assert_close};

#[test]
fn the_heap_is_what_mallinfo_says() {
    for flags in [&[][..], &["-no-pie"], &["-static"]] {
        // mallinfo counts the chunks in threads' caches as in use.
        let resting = Resting::with(flags, |scenario| {
            scenario.run("./resting").env("GLIBC_TUNABLES", "glibc.malloc.tcache_count=0")
        });
        resting.snapshot("s.bin", &[]);
        assert_eq!(resting.measure("s.bin", "heap_bytes"), resting.fact("heap"), "{flags:?}");
        // It also counts the headers of arenas and heaps.
        let in_use: u64 = resting.blocks("s.bin").iter().map(|block| block.1).sum();
        assert!((0..5000).contains(&(resting.fact("in_use") - in_use)), "{flags:?}: {in_use}");
        let events = resting.scenario.events("s.bin");
        let mapped = events.iter().filter(|it| it.op == Op::Inherited && it.pool == 1);
        assert_eq!(mapped.count() as u64, resting.fact("mapped"));
        assert_eq!(resting.blocks_of("s.bin", "shop::Session"), SESSIONS, "{flags:?}");
    }
}

#[test]
fn it_agrees_with_a_full_trace() {
    let mut traced = Resting::with(&[], |scenario| scenario.run("./resting").traced());
    traced.snapshot("s.bin", &[]);
    traced.running.signal(libc::SIGKILL);
    traced.running.finish();
    let mut live = std::collections::BTreeMap::new();
    for event in traced.scenario.events("trace.bin") {
        event.released().map(|address| live.remove(&address));
        event.acquired().map(|address| live.insert(address, event.allocated()));
    }
    let (known, others): (Vec<_>, Vec<_>) =
        traced.blocks("s.bin").into_iter().partition(|block| live.get(&block.0) == Some(&block.1));
    assert_eq!(known.len(), live.len());
    assert_eq!(others.len(), 3, "only each thread's cache is no block of the trace: {others:x?}");

    let untraced = Resting::new();
    assert!(!untraced.snapshot("s.bin", &[]).stderr.contains("warning"));
    for key in ["heap_bytes", "pinned_bytes"] {
        assert_close(untraced.measure("s.bin", key), traced.measure("trace.bin", key), 2.0);
    }
}

#[test]
fn the_difference_of_two_shows_the_class_that_grew() {
    let resting = Resting::new();
    resting.snapshot("before.bin", &[]);
    resting.step(libc::SIGUSR2, "grown");
    resting.snapshot("after.bin", &[]);
    let diff = resting.scenario.json(&["diff", "before.bin", "after.bin", "--by", "live"]);
    assert_eq!(diff["sites"][0]["function"], "shop::Order");
    assert_close(diff["sites"][0]["change"].as_u64().unwrap(), 5000 * 168, 1.0);
}

#[test]
fn every_command_reads_it_and_none_shows_the_programs_data() {
    let resting = Resting::new();
    let Resting { scenario, .. } = &resting;
    assert!(resting.snapshot("s.bin", &[]).stderr.contains("was stopped for"));
    for command in
        ["frag", "sizes", "sites", "dump", "timeline", "heapmap -o map.png", "report -o r.html"]
    {
        let words: Vec<_> = command.split(' ').chain(["s.bin"]).collect();
        assert!(!scenario.analyze(&words).succeeds().stdout.contains("swordfish"));
    }
    assert!(
        !String::from_utf8_lossy(&std::fs::read(scenario.path("s.bin")).unwrap())
            .contains("swordfish")
    );
    let sizes = scenario.json(&["sizes", "s.bin", "--top", "1"]);
    assert_eq!(sizes["sizes_are"], "usable");
    assert!(sizes["total"]["rounding_bytes"].is_null());
    assert_eq!(sizes["sizes"][0]["size"], 56);
}

#[test]
fn a_trim_releases_what_the_findings_say() {
    let resting = Resting::new();
    resting.snapshot("s.bin", &[]);
    let (frag, before) = (resting.scenario.json(&["frag", "s.bin"]), resting.fact("anonymous"));
    let findings = frag["findings"].as_array().unwrap();
    let releasable =
        findings.iter().find(|it| it["kind"] == "releasable").expect("no such finding");
    resting.step(libc::SIGUSR1, "trimmed");
    assert_close(releasable["bytes"].as_u64().unwrap(), before - resting.fact("anonymous"), 2.0);
}
