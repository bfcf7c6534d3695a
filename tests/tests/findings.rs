//! The account adds up to what the program itself reads from the kernel, and each case has its
//! finding, which its cured twin does not.

use serde_json::Value;
use tracemalloc_tests::{Scenario, analyze_path, source};

const MIB: f64 = 1048576.0;
const JEMALLOC: &str = "libjemalloc.so.2";
const SERVICES: &str = "tests/programs/frag/services.c";

struct Case {
    scenario: Scenario,
    frag: Value,
}

/// Records `command`: any variables, a source file, and its arguments.
fn record(command: &str) -> Case {
    let (scenario, words) = (Scenario::new(), Vec::from_iter(command.split(' ')));
    let variables = Vec::from_iter(words.iter().map_while(|word| word.split_once('=')));
    let (file, arguments) = words[variables.len()..].split_first().unwrap();
    let file = if file.contains('/') { file.to_string() } else { format!("tests/cases/{file}") };
    let run = scenario.analyze(&["record", "--"]).arg(scenario.compile(&file, &[])).args(arguments);
    // With few cores, glibc would by default make too few arenas.
    let run = run.env("MALLOC_ARENA_MAX", "16");
    let printed = variables.iter().fold(run, |run, (name, value)| run.env(name, value)).succeeds();
    let case = Case { frag: scenario.json(&["frag"]), scenario };
    case.agrees_with(&printed.stdout);
    case
}

fn service(name: &str) -> Case {
    record(&format!("{SERVICES} {name}"))
}

fn mib(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is no number")) / MIB
}

#[track_caller]
fn assert_near(found: f64, expected: f64, context: &Value) {
    let tolerance = (expected / 10.0).max(3.0);
    assert!((found - expected).abs() <= tolerance, "{found} is not {expected}: {context:#}");
}

impl Case {
    /// `printed` ends with the program's own reading, which includes the tracer's few MiB.
    #[track_caller]
    fn agrees_with(&self, printed: &str) {
        let memory = &self.frag["memory"];
        let parts = memory["parts"].as_object().unwrap_or_else(|| panic!("{:#}", self.frag));
        assert_eq!(parts.values().map(|it| it.as_u64().unwrap()).sum::<u64>(), memory["rss_bytes"]);
        let rss = mib(&memory["rss_bytes"]);
        assert!(mib(&parts["unexplained"]) <= (rss / 20.0).max(3.0), "{memory:#}");
        if let Some((_, rest)) = printed.rsplit_once("RssAnon ") {
            let own: f64 = rest.split(' ').next().unwrap().parse().unwrap();
            let tracers = own - mib(&memory["anonymous_bytes"]);
            assert!((-1.0..(own / 20.0).max(8.0)).contains(&tracers), "{printed} {memory:#}");
        }
    }

    /// Asserts the first finding's kind, MiB and function, and returns its text.
    #[track_caller]
    fn finds(&self, kind: &str, expected_mib: f64, function: &str) -> &str {
        let (findings, diagnosis) = (&self.frag["findings"], &self.frag["diagnosis"]);
        let first = &findings[0];
        let found = (first["kind"].as_str(), first["site"]["function"].as_str());
        assert_eq!(found, (Some(kind), Some(function)), "{findings:#} {}", diagnosis["text"]);
        assert_near(mib(&first["bytes"]), expected_mib, findings);
        assert_eq!((&diagnosis["text"], &diagnosis["site"]), (&first["text"], &first["site"]));
        assert_ne!(diagnosis["kind"], "healthy");
        first["text"].as_str().unwrap()
    }

    #[track_caller]
    fn finds_nothing(&self) -> &str {
        assert_eq!(self.frag["findings"], Value::Array(Vec::new()), "{:#}", self.frag["memory"]);
        self.frag["diagnosis"]["text"].as_str().unwrap()
    }

    fn part(&self, name: &str) -> f64 {
        mib(&self.frag["memory"]["parts"][name])
    }
}

#[test]
fn a_cache_without_a_limit_grows_also_if_it_is_freed_at_exit() {
    for argument in ["plain", "teardown", "burst"] {
        let case = record(&format!("unbounded_cache.cpp {argument}"));
        assert!(case.finds("growing", 230.0, "remember").contains("MiB a second"));
    }
    record("unbounded_cache.cpp fixed").finds_nothing();
}

#[test]
fn a_warm_up_and_a_full_cache_do_not_grow_and_are_told_as_use() {
    for name in ["warm_up", "churn"] {
        assert!(service(name).finds_nothing().contains("38.1 MiB of it from store"));
    }
}

#[test]
fn shared_memory_grows() {
    let case = record("memfd_leak.c");
    assert!(case.finds("growing", 300.0, "main").contains("150 shared mappings"));
    assert_near(case.part("shared"), 300.0, &case.frag["memory"]);
    record("memfd_leak.c fixed").finds_nothing();
}

#[test]
fn untouched_memory_hides_no_free_pages() {
    let case = record("brk_top.c reserve");
    assert!(case.finds("releasable", 146.0, "main").contains("below live blocks from note_result"));
    assert!(case.part("live") < 1.0);
    record("brk_top.c reserve trim").finds_nothing();
}

#[test]
fn idle_threads_keep_their_caches() {
    let text = record("idle_thread_caches.c trim").finds("cached", 91.0, "serve").to_string();
    assert!(text.contains("tcache_count=0") && !text.contains("ARENA_MAX"), "{text}");
    record("GLIBC_TUNABLES=glibc.malloc.tcache_count=0 idle_thread_caches.c").finds_nothing();
}

#[test]
fn a_trim_that_was_called_is_not_advised() {
    let text = record("arena_tops.c trim").finds("releasable", 187.0, "decode").to_string();
    assert!(text.contains("MALLOC_TRIM_THRESHOLD_") && !text.contains("malloc_trim"), "{text}");
    record("MALLOC_TRIM_THRESHOLD_=131072 arena_tops.c").finds_nothing();
}

#[test]
fn huge_pages_hold_what_was_never_touched() {
    record(&format!("LD_PRELOAD={JEMALLOC} MALLOC_CONF=thp:never huge_pages.c")).finds_nothing();
    let case = record(&format!("LD_PRELOAD={JEMALLOC} MALLOC_CONF=thp:always huge_pages.c"));
    // How many huge pages the kernel has to give is not up to the test.
    let huge = mib(&case.frag["memory"]["huge_page_bytes"]);
    let anonymous = mib(&case.frag["memory"]["anonymous_bytes"]);
    assert!(huge >= anonymous - 12.0, "{:#}", case.frag["memory"]);
    if huge > 40.0 {
        assert!(case.finds("huge_pages", huge - 3.0, "accept_connection").contains("thp:always"));
    }
}

#[test]
fn shrunk_blocks_keep_their_mappings() {
    assert!(record("realloc_shrink.c").finds("rounding", 152.0, "receive").contains("realloc"));
    record("realloc_shrink.c fixed").finds_nothing();
    record("MALLOC_MMAP_THRESHOLD_=1048576 realloc_shrink.c").finds_nothing();
}

#[test]
fn a_vector_doubles_the_peak() {
    let case = record("vector_doubling.cpp");
    case.finds("doubling", 126.0, "main");
    // `why` has no cure to test for it.
    assert!(!case.scenario.analyze(&["frag"]).succeeds().stdout.contains("analyze why"));
    record("vector_doubling.cpp fixed").finds_nothing();
}

#[test]
fn sessions_pin_their_pages_on_glibc_only() {
    let text = record("sessions_live_on.c 1").finds("pinned", 78.0, "start_session").to_string();
    assert!(text.contains("another allocator"), "{text}");
    record(&format!("LD_PRELOAD={JEMALLOC} MALLOC_CONF=dirty_decay_ms:0 sessions_live_on.c 1"))
        .finds_nothing();
}

#[test]
fn forked_workers_copy_what_they_collect() {
    let workers = |argument: &str| {
        let (scenario, script) = (Scenario::new(), source("tests/cases/fork_cow.py"));
        let run = scenario.analyze(&["record", "--", "/usr/bin/python3"]).arg(script).arg(argument);
        let printed = run.env("PYTHONMALLOC", "malloc").succeeds().stdout;
        let own_kib: f64 = printed.split(' ').nth(2).unwrap().parse().unwrap();
        let processes = scenario.json(&["frag", "."])["processes"].as_array().unwrap().clone();
        let findings = processes.iter().flat_map(|it| it["findings"].as_array().unwrap().clone());
        (own_kib / 1024.0, findings.filter(|it| it["kind"] == "copied").collect::<Vec<_>>())
    };
    let (own, copied) = workers("plain");
    assert_eq!(copied.len(), 3);
    copied.iter().for_each(|finding| assert_near(mib(&finding["bytes"]), own, finding));
    assert_eq!(workers("fixed").1, Vec::<Value>::new());
}

#[test]
fn threads_that_are_never_joined_keep_their_stacks() {
    let case = service("unjoined");
    let text = case.finds("stacks", case.part("stacks"), "start_jobs");
    assert!(text.contains("3,000 of the threads have ended"), "{text}");
    service("joined").finds_nothing();
}

#[test]
fn only_the_resident_part_of_a_mapping_counts() {
    service("reserve_heap").finds("mappings", 60.0, "reserve_heap");
}

#[test]
fn waste_counts_beside_a_larger_heap_but_not_between_bursts() {
    service("large_heap").finds("releasable", 37.0, "store");
    let bursts = service("bursts");
    // A census can also fall on the top of the last burst, when nothing is free.
    let is_trough = mib(&bursts.frag["memory"]["parts"]["releasable"]) > 10.0;
    assert_eq!(bursts.finds_nothing().contains("soon uses it again"), is_trough);
    let answer = bursts.scenario.json(&["why"])["answer"].to_string();
    assert_eq!(answer.contains("works in bursts"), is_trough, "{answer}");
}

#[test]
fn a_server_is_judged_before_its_shutdown() {
    let case = service("shutdown_in_order");
    case.finds_nothing();
    assert!(case.scenario.analyze(&["frag"]).succeeds().stdout.contains("before the program shut"));
    assert!(mib(&case.scenario.json(&["frag", "--at", "end"])["findings"][0]["bytes"]) > 15.0);
}

#[test]
fn a_server_is_judged_as_it_was_when_it_was_asked_to_stop() {
    for variable in ["EXIT", "RERAISE"] {
        let scenario = Scenario::new();
        let record = scenario.analyze(&["record", "--"]).arg(scenario.compile(SERVICES, &[]));
        let mut running = record.arg("late_fall").env(variable, "1").start();
        running.wait_for("steady");
        running.signal(libc::SIGINT);
        running.finish();
        Case { frag: scenario.json(&["frag"]), scenario }.finds("releasable", 37.0, "store");
    }
}

#[test]
fn a_quiet_server_is_judged_while_it_runs_and_when_it_was_killed() {
    let scenario = Scenario::new();
    let program = scenario.compile(SERVICES, &[]);
    let running = scenario.run(&program).arg("one_burst").env("WAIT", "1").traced().start();
    running.wait_for("steady");
    let alive = Case { frag: scenario.json(&["frag"]), scenario: Scenario::new() };
    alive.finds("releasable", 37.0, "store");
    drop(running);

    let record = scenario.run(analyze_path()).args(["record", "-o", "killed.bin", "--"]);
    let mut running = record.arg(&program).arg("one_burst").env("WAIT", "1").start();
    running.wait_for("steady");
    running.signal(libc::SIGTERM);
    running.finish();
    Case { frag: scenario.json(&["frag", "killed.bin"]), scenario }.finds(
        "releasable",
        37.0,
        "store",
    );
}

#[test]
fn shared_pages_count_once_in_a_services_total() {
    let case = service("workers");
    let all = case.scenario.json(&["frag", "."]);
    assert_eq!(all["processes"].as_array().unwrap().len(), 4);
    assert_near(mib(&all["total"]["proportional_bytes"]), 64.0 + 40.0, &all["total"]);
    assert_near(mib(&all["total"]["rss_bytes"]), 4.0 * (64.0 + 41.0), &all["total"]);
}

#[test]
fn the_other_commands_show_the_same_account() {
    let Case { scenario, frag } = record("brk_top.c");
    let memory = &frag["memory"];
    let series = scenario.json(&["timeline", "--parts"]);
    assert_eq!(series["memory"].as_array().unwrap().last(), Some(memory));
    assert_eq!(&scenario.json(&["diff", "trace.bin", "trace.bin"])["memory"]["after"], memory);
    let page = scenario.analyze(&["report", "-o", "-"]).succeeds().stdout;
    assert!(page.contains(&format!("\"parts\":{}", memory["parts"])));

    scenario.write("budget.toml", "rss = '1 GiB'\nrss_releasable = '100 MiB'");
    let checked = scenario.analyze(&["check", "--budget", "budget.toml", "--json"]).exits_with(1);
    let report: Value = serde_json::from_str(&checked.stdout).unwrap();
    let rows = report["traces"][0]["checks"].as_array().unwrap();
    let [failed] = Vec::from_iter(rows.iter().filter(|row| row["passed"] == false))[..] else {
        panic!("{report:#}")
    };
    assert_eq!(
        (&failed["measure"], &failed["value"]),
        (&"rss_releasable".into(), &memory["parts"]["releasable"])
    );
    assert_eq!(failed["causes"][0]["function"], "main");
}

#[test]
fn a_released_trace_has_no_account() {
    let (scenario, path) = (Scenario::new(), source("tests/released/1/checked.bin"));
    let path = path.to_str().unwrap();
    assert_eq!(scenario.json(&["frag", path])["memory"], Value::Null);
    assert!(
        scenario.analyze(&["frag", path]).succeeds().stdout.contains("parts of RSS are unknown")
    );
    assert!(
        scenario.analyze(&["timeline", "--parts", path]).exits_with(2).stderr.contains("unknown")
    );
}
