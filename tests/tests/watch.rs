//! `watch` follows a running program, and it and `export` write what Prometheus reads.

use tracemalloc_tests::Scenario;

/// The sum of the samples whose lines start with `name` and hold `label`, in MiB.
fn metric(text: &str, name: &str, label: &str) -> f64 {
    let lines = text.lines().filter(|line| line.starts_with(name) && line.contains(label));
    let values = lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
    values.sum::<f64>() / 1048576.0
}

#[test]
fn it_sees_what_happens_after_it_has_started_as_frag_does() {
    let scenario = Scenario::new();
    let program = scenario.compile("tests/programs/frag/stepped.c", &[]);
    let mut server = scenario.run(program).traced().start();
    server.wait_for("started");
    let watch = scenario.analyze(&["watch", "--interval", "20ms", "--prometheus", "live.prom"]);
    let mut watch = watch.start();
    watch.wait_for("no finding");

    server.signal(libc::SIGUSR1);
    server.wait_for("done");
    let frag = scenario.json(&["frag"]);
    let parts = &frag["memory"]["parts"];
    let pinned = frag["findings"][0]["bytes"].as_f64().unwrap() / 1048576.0;
    watch.wait_for(&format!("; pinned {pinned:.1} MiB at keep_session (stepped.c:"));
    scenario.analyze(&["export", "-o", "once.prom"]).succeeds();
    for file in ["live.prom", "once.prom"] {
        let text = std::fs::read_to_string(scenario.path(file)).unwrap();
        for part in ["live", "rounding", "pinned"] {
            let found = metric(&text, "tracemalloc_resident_bytes", &format!("part=\"{part}\""));
            let expected = parts[part].as_f64().unwrap() / 1048576.0;
            assert!((found - expected).abs() < 0.1, "{part} is not {expected} in {text}");
        }
        assert!(metric(&text, "tracemalloc_finding_bytes", "site=\"keep_session") > 30.0, "{text}");
    }

    server.signal(libc::SIGUSR1);
    server.finish();
    let finished = watch.finish();
    assert!(finished.status.success() && finished.stdout.contains("no longer recorded"));
    assert!(scenario.analyze(&["watch"]).exits_with(2).stderr.contains("no running program"));
}
