//! `frag` gives the right diagnosis for real programs.

use serde_json::Value;
use tracemalloc_tests::Scenario;

/// Asserts the kind, the site's function, and words of the text.
#[track_caller]
fn assert_diagnosis(frag: &Value, kind: &str, function: Option<&str>, words: &[&str]) {
    let diagnosis = &frag["diagnosis"];
    let text = diagnosis["text"].as_str().unwrap();
    let found = (diagnosis["kind"].as_str().unwrap(), diagnosis["site"]["function"].as_str());
    assert_eq!(found, (kind, function), "{text}");
    assert!(words.iter().all(|word| text.contains(word)), "{text}");
}

fn case(name: &str) -> Value {
    Scenario::recorded(&format!("tests/cases/{name}.c")).json(&["frag"])
}

struct Patterns(Scenario);

impl Patterns {
    fn new() -> Patterns {
        let scenario = Scenario::new();
        scenario.compile("tests/programs/frag/patterns.c", &[]);
        Patterns(scenario)
    }

    fn frag_on(&self, heap: &str, name: &str) -> Value {
        let run = self.0.run(self.0.path("patterns")).arg(name);
        run.env("TRACEMALLOC_HEAP", heap).traced().succeeds();
        self.0.json(&["frag"])
    }

    fn frag(&self, name: &str) -> Value {
        self.frag_on("system", name)
    }

    fn screen(&self) -> String {
        self.0.analyze(&["frag"]).succeeds().stdout.replace('\n', " ")
    }
}

#[test]
fn survivors_pin_their_pages() {
    let frag = case("survivors");
    assert_diagnosis(&frag, "pinned", Some("remember_key"), &["free but pinned"]);
    let site = &frag["focus"]["pinning_sites"][0];
    assert_eq!(site["live_bytes"], 33_334 * 24);
    assert!(site["bytes"].as_u64().unwrap() > 100_000_000);
}

#[test]
fn a_raised_threshold_leaves_releasable_pages() {
    let frag = case("threshold");
    assert_diagnosis(
        &frag,
        "releasable",
        Some("decode_frame"),
        &["below live blocks from keep_title", "MALLOC_MMAP_THRESHOLD_=131072"],
    );
    assert_eq!(frag["focus"]["pools"][0]["top_site"]["function"], "keep_title");
}

#[test]
fn each_arena_keeps_its_burst() {
    let scenario = Scenario::new();
    let program = scenario.compile("tests/cases/arenas.c", &[]);
    // With one core, glibc would by default make too few arenas.
    scenario.run(program).env("MALLOC_ARENA_MAX", "16").traced().succeeds();
    let frag = scenario.json(&["frag"]);
    assert_diagnosis(
        &frag,
        "arenas",
        Some("build_node"),
        &["from keep_result", "in 8 arenas", "MALLOC_ARENA_MAX"],
    );
    let pools = frag["focus"]["pools"].as_array().unwrap();
    let held_up = pools.iter().filter(|pool| pool["top_site"]["function"] == "keep_result");
    assert_eq!(held_up.count(), 8);
}

#[test]
fn aligned_blocks_do_not_reuse_holes() {
    if !tracemalloc_tests::aligned_case_wastes() {
        return tracemalloc_tests::skip("this glibc reuses the holes");
    }
    assert_diagnosis(&case("aligned"), "aligned", Some("new_matrix"), &["do not reuse the holes"]);
}

#[test]
fn the_advised_setting_makes_the_heap_healthy() {
    for name in ["threshold", "aligned"] {
        let scenario = Scenario::new();
        let program = scenario.compile(&format!("tests/cases/{name}.c"), &[]);
        scenario.run(program).env("MALLOC_MMAP_THRESHOLD_", "131072").traced().succeeds();
        assert_diagnosis(&scenario.json(&["frag"]), "healthy", None, &[]);
    }
}

#[test]
fn nothing_is_found_in_healthy_programs() {
    let patterns = Patterns::new();
    assert_diagnosis(&patterns.frag("tidy"), "healthy", None, &["No waste stands out"]);
    assert_diagnosis(&patterns.frag("reused"), "healthy", None, &["19.1 MiB of it from make"]);
    patterns.0.run("ls").arg("/").traced().succeeds();
    assert_diagnosis(&patterns.0.json(&["frag"]), "healthy", None, &["No waste stands out"]);
}

#[test]
fn only_resident_pages_are_worth_releasing() {
    let patterns = Patterns::new();
    assert_diagnosis(
        &patterns.frag("burst"),
        "releasable",
        Some("make"),
        &["from keep", "malloc_trim"],
    );
    for name in ["trimmed", "untouched"] {
        assert_diagnosis(&patterns.frag(name), "healthy", None, &["KiB is free in the heap"]);
    }
}

#[test]
fn waste_that_is_not_free_memory() {
    let patterns = Patterns::new();
    assert_diagnosis(&patterns.frag("tiny_blocks"), "rounding", Some("make"), &["rounding"]);
    assert_diagnosis(
        &patterns.frag("mapped"),
        "outside_heap",
        Some("mapped"),
        &["32.0 MiB", "mapped itself"],
    );
}

#[test]
fn pauses_and_empty_traces_are_named() {
    let patterns = Patterns::new();
    assert_diagnosis(&patterns.frag("paused"), "unknown", None, &["paused"]);
    assert!(patterns.screen().contains("Recording was paused"));
    assert_diagnosis(&patterns.frag("nothing"), "no_allocations", None, &["no allocations"]);
}

#[test]
fn a_bounded_heap_is_full_or_fragmented() {
    let patterns = Patterns::new();
    let frag = patterns.frag_on("first-fit:limit=1M", "full");
    assert_diagnosis(&frag, "heap_full", Some("full"), &["9.77 KiB"]);

    let frag = patterns.frag_on("first-fit:limit=1M", "fragmented");
    assert_diagnosis(&frag, "heap_fragmented", Some("fragmented"), &["97.7 KiB"]);
    let bytes = |key: &str| frag["failures"][0][key].as_u64().unwrap();
    assert!(bytes("free_bytes") >= 500_000 && bytes("largest_hole_bytes") < 10_000);
}

#[test]
fn a_child_with_the_larger_heap_is_pointed_out() {
    let patterns = Patterns::new();
    let larger = &patterns.frag("forks")["other_traces"]["larger"];
    let child = &patterns.0.files("trace.patterns.")[0];
    assert_eq!(larger[0]["path"], **child);
    assert!(patterns.screen().contains(&format!("analyze frag {child}")));
    assert_eq!(patterns.0.json(&["frag", child])["other_traces"]["larger_count"], 0);
}
