//! A sample gives the whole trace's answer, marks what it estimates, and refuses the rest.

use serde_json::Value;
use tracemalloc_tests::{Scenario, source};

const STORED: &str = "tests/released/1-sample/survivors.bin";

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}

/// Records `command`, a source file and its arguments, with each N, as `N.bin`.
fn record<const N: usize>(command: &str, preload: &str, ns: [&str; N]) -> (Scenario, [Value; N]) {
    let (scenario, mut words) = (Scenario::new(), command.split(' '));
    let program = scenario.compile(&format!("tests/{}", words.next().unwrap()), &[]);
    let answers = ns.map(|n| {
        let trace = format!("{n}.bin");
        let run = scenario.analyze(&["record", "--sample", n, "-o", &trace, "--"]).arg(&program);
        let run = run.args(words.clone()).env("MALLOC_ARENA_MAX", "16").env("LD_PRELOAD", preload);
        assert!(!run.succeeds().stderr.contains("warning"));
        scenario.json(&["frag", &trace])
    });
    (scenario, answers)
}

fn assert_same_first_finding(case: &str, preload: &str) -> [Value; 2] {
    let (_, [whole, sample]) = record(&format!("cases/{case}"), preload, ["1", "64"]);
    let [expected, found] = [&whole, &sample].map(|it| &it["findings"][0]);
    let context = format!("{case}: {expected:#} {sample:#}");
    assert_eq!(found["kind"], expected["kind"], "{context}");
    assert_eq!(found["site"]["function"], expected["site"]["function"], "{context}");
    let bytes = number(&expected["bytes"]);
    assert!(number(&found["bytes"]).abs_diff(bytes) <= bytes / 10, "{context}");
    let parts = sample["memory"]["parts"].as_object().unwrap().values();
    assert_eq!(parts.map(number).sum::<u64>(), sample["memory"]["rss_bytes"], "{context}");
    [whole, sample]
}

#[test]
fn one_thread_has_the_same_finding_and_exactly_the_same_heap_size() {
    let aligned = tracemalloc_tests::aligned_case_wastes().then_some("aligned.c");
    for case in
        ["survivors.c", "brk_top.c", "threshold.c", "realloc_shrink.c"].into_iter().chain(aligned)
    {
        let [whole, sample] = assert_same_first_finding(case, "");
        assert_eq!(sample["diagnosis"]["kind"], whole["diagnosis"]["kind"], "{case}");
        for key in ["peak_heap_bytes", "final_heap_bytes"] {
            assert_eq!(sample[key], whole[key], "{key} of {case}");
        }
    }
}

#[test]
fn threads_and_their_caches() {
    for case in ["arenas.c", "arena_tops.c", "idle_thread_caches.c"] {
        assert_same_first_finding(case, "");
    }
}

#[test]
fn growth_doubling_and_another_allocator() {
    assert_same_first_finding("unbounded_cache.cpp", "");
    assert_same_first_finding("vector_doubling.cpp", "");
    assert_same_first_finding("idle_after_burst.c", "libjemalloc.so.2");
}

/// With one page in 2, many of the hot addresses are in the sample.
#[test]
fn hot_addresses_leave_few_records_and_keep_their_survivors() {
    let (scenario, [sample]) = record("programs/frag/hot.c", "", ["2"]);
    let (first, others) = sample["users"].as_array().unwrap().split_first().unwrap();
    assert_eq!(first["function"], "keep_result", "{sample:#}");
    assert!(number(&first["count"]).abs_diff(4000) <= 2 * number(&first["errors"]["count"]));
    assert!(number(&first["errors"]["count"]) < 400, "{first:#}");
    let is_freed = |site: &&Value| site["file"].as_str().is_some_and(|it| it.ends_with("hot.c"));
    let phantoms = others.iter().filter(is_freed).filter(|site| site["function"] != "main");
    assert_eq!(phantoms.count(), 0, "{others:#?}");

    let file = std::fs::File::open(scenario.path("2.bin")).unwrap();
    let trace = tracemalloc::input::native::open(file, &scenario.path("2.bin")).unwrap();
    let mut requests = 0;
    trace.for_each(|event| requests += u64::from(event.size == 1000)).unwrap();
    assert!(requests < 1_200_000 / 5, "{requests} blocks were recorded");
}

/// The first sampled trace, of `cases/survivors.c`. Never write it again.
#[test]
fn estimates_are_marked_and_the_rest_is_unknown() {
    let (scenario, trace) = (Scenario::new(), source(STORED));
    let trace = trace.to_str().unwrap();
    let frag = scenario.json(&["frag", trace]);
    let (finding, sample) = (&frag["findings"][0], &frag["memory"]["sample"]);
    assert_eq!(finding["site"]["function"], "remember_key");
    // The program frees 400,000 chunks of 256 bytes among 33,334 survivors.
    let errors = &finding["errors"];
    assert!(number(&finding["bytes"]).abs_diff(400_000 * 256) <= number(&errors["bytes"]));
    assert!(number(&finding["site"]["count"]).abs_diff(33_334) <= number(&errors["site"]["count"]));
    assert_eq!((&sample["one_page_in"], &sample["errors"]["files"]), (&64.into(), &0.into()));
    assert_eq!(frag["pinning_sites"][0]["errors"], errors["site"]);
    for key in ["allocations", "peak_live_bytes", "fragmentation", "moments", "focus"] {
        assert_eq!(frag.get(key), Some(&Value::Null), "{key}");
    }

    let why = scenario.json(&["why", trace]);
    assert_eq!((&why["conclusion"], &why["findings"]), (&"untested".into(), &frag["findings"]));
    for command in [&["frag"][..], &["why"], &["report", "-o", "-"]] {
        let printed = scenario.analyze(command).arg(trace).succeeds();
        assert!(printed.stdout.contains("These are estimates") && printed.stderr.is_empty());
        assert!(
            command[0] == "report" || printed.stdout.lines().all(|it| it.chars().count() <= 100)
        );
    }
    let metrics = scenario.analyze(&["export", "-f", "prometheus", trace]).succeeds().stdout;
    assert!(metrics.contains("resident_error_bytes{") && metrics.contains("finding_error_bytes{"));
}

#[test]
fn what_needs_every_call_is_refused() {
    let scenario = Scenario::new();
    std::fs::copy(source(STORED), scenario.path("trace.bin")).unwrap();
    let commands = "replay,sites,sizes,timeline --every-event,lifetimes,heapmap,dump,diff trace.bin trace.bin,\
                    export -f folded,report --with tlsf";
    for command in commands.split(',') {
        let refusal = scenario.analyze(&Vec::from_iter(command.split(' '))).exits_with(2);
        assert!(
            refusal.stderr.contains("it is a sample") && refusal.stdout.is_empty(),
            "{command}"
        );
    }
    assert!(tracemalloc::Recording::open(scenario.path("trace.bin")).is_err());
    let refusal = scenario.analyze(&["record", "--sample", "100", "true"]).exits_with(2);
    assert!(refusal.stderr.contains("a power of two"));
    let run = scenario.run("true").traced().env("TRACEMALLOC_SAMPLE", "64");
    assert!(run.env("TRACEMALLOC_HEAP", "tlsf").succeeds().stderr.contains("need every call"));
}

#[test]
fn watch_follows_a_sample() {
    let scenario = Scenario::new();
    let program = scenario.compile("tests/programs/frag/stepped.c", &[]);
    let mut server = scenario.run(program).traced().env("TRACEMALLOC_SAMPLE", "64").start();
    server.wait_for("started");
    let mut watch = scenario.analyze(&["watch", "--interval", "20ms"]).start();
    watch.wait_for("no finding");
    server.signal(libc::SIGUSR1);
    watch.wait_for("iB at keep_session (stepped.c:");
    server.wait_for("done");
    server.signal(libc::SIGUSR1);
    server.finish();
    let printed = watch.finish().stdout;
    let mut findings = printed.lines().filter_map(|line| line.split_once("; pinned "));
    assert!(findings.next_back().unwrap().1.contains(" ± "), "{printed}");
}
