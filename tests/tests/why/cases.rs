//! Each case is recorded, and then run untraced under the cure that `why` gives for it.

use serde_json::Value;
use tracemalloc_tests::{Scenario, mimalloc, source};

use crate::support::{JEMALLOC, MIB, assert_near, number, recorded, reported_rss, with};

const IDLE: (&str, &str) = ("IDLE", "3");

/// Returns the first cure that has an environment, once it has taken the case under `limit_mib`.
fn cure(file: &str, arguments: &[&str], environment: &[(&str, &str)], limit_mib: u64) -> Value {
    let scenario = recorded(&format!("tests/cases/{file}"), arguments, environment);
    let why = scenario.json(&["why"]);
    assert_eq!(why["uncertain"], false, "{why:#}");
    let cures = why["cures"].as_array().unwrap();
    let cure = cures.iter().find(|cure| !cure["environment"].is_null());
    let cure = cure.unwrap_or_else(|| panic!("no cure: {why:#}"));
    assert_eq!(cure["measured_rss_bytes"], Value::Null);

    let change = cure["environment"].as_object().unwrap();
    let kept = environment.iter().copied().filter(|(name, _)| !change.contains_key(*name));
    let set = change.iter().filter_map(|(name, value)| Some((name.as_str(), value.as_str()?)));
    let cured =
        with(scenario.run("./program").args(arguments), &kept.chain(set).collect::<Vec<_>>());
    let real = reported_rss(&cured.succeeds().stdout);
    println!("{file} {arguments:?}: {cure:#}, and really {real}");
    assert_near(&cure["predicted_rss_bytes"], real);
    assert!(real < limit_mib * MIB, "{real}");
    cure.clone()
}

#[test]
fn threshold() {
    let cure = cure("threshold.c", &[], &[], 3);
    assert_eq!(cure["environment"], serde_json::json!({ "MALLOC_MMAP_THRESHOLD_": "131072" }));
}

#[test]
fn arenas() {
    cure("arenas.c", &[], &[], 20);
}

#[test]
fn aligned() {
    if !tracemalloc_tests::aligned_case_wastes() {
        return tracemalloc_tests::skip("this glibc reuses the holes");
    }
    cure("aligned.c", &[], &[], 6);
}

#[test]
fn survivors() {
    cure("survivors.c", &[], &[], 32);
}

#[test]
fn sessions_live_on() {
    cure("sessions_live_on.c", &["3"], &[], 8);
}

#[test]
fn arena_tops() {
    cure("arena_tops.c", &["trim"], &[], 5);
}

#[test]
fn brk_top_is_cured_by_the_library_that_trims() {
    let cure = cure("brk_top.c", &["reserve"], &[IDLE], 5);
    let preload = cure["environment"]["LD_PRELOAD"].as_str().unwrap();
    assert!(preload.ends_with("/libtracemalloc_trim.so"), "{cure:#}");
}

#[test]
fn idle_thread_caches() {
    assert_eq!(cure("idle_thread_caches.c", &[], &[], 8)["name"], "glibc:tcache_count=0");
}

#[test]
fn realloc_shrink() {
    assert_eq!(cure("realloc_shrink.c", &[], &[], 8)["name"], "glibc:mmap_threshold=1M");
}

#[test]
fn idle_after_burst_is_cured_on_each_allocator_that_keeps_the_burst() {
    for library in [JEMALLOC.1, "libtcmalloc_minimal.so.4", mimalloc()] {
        cure("idle_after_burst.c", &["3"], &[("LD_PRELOAD", library)], 30);
    }
}

#[test]
fn huge_pages() {
    let setting = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    if setting.is_ok_and(|it| !it.contains("[never]")) {
        cure("huge_pages.c", &[], &[JEMALLOC, ("MALLOC_CONF", "thp:always")], 8);
    }
}

#[test]
fn blocks_kept_apart_take_what_a_real_pool_does() {
    let scenario = recorded("tests/programs/why/sessions.c", &[], &[]);
    let cure = &scenario.json(&["why"])["cures"][0];
    assert_eq!(
        (&cure["site"]["function"], &cure["environment"]),
        (&"start_session".into(), &Value::Null)
    );
    let real = reported_rss(&scenario.run("./program").arg("pooled").succeeds().stdout);
    assert_near(&cure["predicted_rss_bytes"], real);
    let line = format!("sessions.c:{}", number(&cure["site"]["line"]));
    for site in ["start_session", &line] {
        assert_near(
            &scenario.json(&["replay", "--apart", site])["results"][0]["judged_rss_bytes"],
            real,
        );
    }
    let refusal = scenario.analyze(&["replay", "--apart", "nowhere"]).exits_with(2);
    assert!(refusal.stderr.contains("nothing is allocated at `nowhere`"), "{}", refusal.stderr);
}

#[track_caller]
fn assert_no_allocator_is_the_answer(scenario: &Scenario, kind: &str) {
    let why = scenario.json(&["why"]);
    assert_eq!(
        (&why["findings"][0]["kind"], &why["cures"]),
        (&kind.into(), &serde_json::json!([]))
    );
    assert!(why["answer"].as_str().unwrap().starts_with("No allocator is the answer"), "{why:#}");
}

#[test]
fn no_allocator_cures_a_leak_or_memory_outside_the_heap() {
    let leak = recorded("tests/cases/unbounded_cache.cpp", &["burst"], &[]);
    assert_no_allocator_is_the_answer(&leak, "growing");
    let verdict = &leak.json(&["replay", "--with", "jemalloc"])["verdict"];
    assert_eq!(verdict["kind"], "no_allocator_helps");
    assert!(verdict["site"]["function"].as_str().unwrap().starts_with("remember"), "{verdict}");

    assert_no_allocator_is_the_answer(&recorded("tests/cases/memfd_leak.c", &[], &[]), "growing");
    assert_no_allocator_is_the_answer(
        &recorded("tests/cases/vector_doubling.cpp", &[], &[]),
        "doubling",
    );
}

#[test]
fn no_allocator_cures_the_pages_that_a_worker_copied() {
    let forks = Scenario::new();
    let record =
        forks.analyze(&["record", "--", "/usr/bin/python3"]).arg(source("tests/cases/fork_cow.py"));
    record.env("PYTHONMALLOC", "malloc").succeeds();
    let is_worker = |name: &&String| {
        let process = forks.trace(name).meta.process;
        process.forked_from.is_some() && process.executable.contains("python")
    };
    let traces = forks.files("trace.python");
    let why = forks.json(&["why", traces.iter().find(is_worker).unwrap()]);
    assert_eq!(why["findings"][0]["kind"], "copied");
    assert!(why["answer"].as_str().unwrap().starts_with("No allocator is the answer"), "{why:#}");
}

#[test]
fn a_healthy_program_gets_no_cure() {
    let why = recorded("tests/cases/unbounded_cache.cpp", &["fixed"], &[]).json(&["why"]);
    assert_eq!(
        (&why["conclusion"], &why["cures"]),
        (&"nothing_wrong".into(), &serde_json::json!([]))
    );
}
