//! The data in `analyze report`'s page. `tests/browser` tests what the page makes of it.

use serde_json::{Value, json};
use tracemalloc::input::{Location, SourceFrame, Trace};
use tracemalloc::measures::report;
use tracemalloc::output::html;
use tracemalloc::symbols::Symbols;
use tracemalloc::{Event, Op};
use tracemalloc_tests::Scenario;
use tracemalloc_trace::STACK_ROOT;

fn embedded(page: &str, id: &str) -> Value {
    let (_, rest) = page.split_once(&format!("id=\"{id}\">")).unwrap();
    serde_json::from_str(rest.split_once("</script>").unwrap().0).unwrap()
}

fn data(scenario: &Scenario, args: &[&str]) -> Value {
    embedded(&scenario.analyze(&["report", "-o", "-"]).args(args).succeeds().stdout, "report-data")
}

fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap()
}

#[test]
fn the_page_has_the_numbers_of_frag_and_sites() {
    let scenario = Scenario::recorded(tracemalloc_tests::KEYS);
    let (report, frag) =
        (data(&scenario, &["--at", "end"]), scenario.json(&["frag", "--at", "end"]));
    assert_eq!(report["frag"]["diagnosis"], frag["diagnosis"]);
    for (part, bytes) in report["focus"]["waste"].as_object().unwrap() {
        assert_eq!(bytes, &frag["moments"]["end"][part], "{part}");
    }
    assert_eq!(items(&report["map"]["frames"]).last().unwrap()["waste"], report["focus"]["waste"]);

    let sites = &report["sites"];
    let keys = [("pinned", "end"), ("live", "peak-live"), ("leaked", "end"), ("count", "end")];
    for (index, (key, at)) in keys.into_iter().enumerate() {
        let listing = scenario.json(&["sites", "--by", key, "--at", at]);
        let weight = |site: &Value| site[if key == "count" { key } else { "bytes" }].as_u64();
        let mut expected: Vec<_> = items(&listing["sites"])
            .iter()
            .map(|it| (it["function"].as_str(), weight(it)))
            .collect();
        let name = |row: &Value| sites["names"][row["line"][0].as_u64().unwrap() as usize].as_str();
        let rows = items(&sites["rows"]).iter().map(|it| (name(it), it["weights"][index].as_u64()));
        let mut found: Vec<_> = rows.filter(|row| row.1 > Some(0)).collect();
        expected.sort();
        found.sort();
        assert!(!found.is_empty());
        assert_eq!(found, expected, "{key}");
        let total: u64 = found.iter().filter_map(|row| row.1).sum();
        assert_eq!(sites["flame"]["nodes"][0][2][index], total, "{key}");
    }
}

#[test]
fn a_baseline_and_replays_have_the_numbers_of_diff_and_replay() {
    let scenario = Scenario::recorded("tests/cases/threshold.c");
    let fixed = scenario.run("./threshold").env("MALLOC_MMAP_THRESHOLD_", "131072");
    fixed.traced().env("TRACEMALLOC_OUT", "old.bin").succeeds();
    let report = data(&scenario, &["--baseline", "old.bin", "--at", "end", "--with", "tlsf"]);
    let diff = scenario.json(&["diff", "old.bin", "trace.bin", "--at", "end"]);
    assert_eq!(report["baseline"]["measures"], diff["measures"]);
    assert!(diff["measures"]["releasable_bytes"]["change"].as_u64() > Some(80 << 20));
    let peak = &scenario.json(&["replay", "--with", "tlsf"])["results"][0]["peak_heap_bytes"];
    assert_eq!(&report["replays"]["results"][0]["peak_heap_bytes"], peak);
    assert_eq!(&report["replays"]["room"][0]["heap_bytes"], peak);
}

/// Noise on every page, in 20,000 sizes, from 12,000 functions whose names all need escaping.
fn crowded_trace() -> Trace {
    let (mut rng, mut meta) = (fastrand::Rng::with_seed(1), Trace::of_events(Vec::new()).meta);
    meta.has.stacks = true;
    meta.process.command = vec!["&".repeat(1 << 20)];
    meta.markers.insert(1, "<".repeat(5000));
    let mut stacks = vec![STACK_ROOT];
    for address in 0..12_000 {
        let location = Location { module: 0, address };
        let function = Some(format!("f{address}{}", "<\"\u{1}".repeat(100)));
        let frame = SourceFrame { file: function.clone(), function, line: Some(1) };
        meta.stacks.names.insert(location, vec![frame]);
        stacks.push(meta.stacks.push(stacks[stacks.len() / 2], location));
    }
    let mut events = vec![Event::heap_change(0, 35_000 * 4096)];
    for index in 1..100_000 {
        let block = Event::new(Op::Malloc, index * 1400, rng.u64(1..1400));
        events.push(Event { stack: stacks[rng.usize(1..stacks.len())], ..block });
    }
    events.extend((0..20_000).map(|size| Event::new(Op::Malloc, 8, size)));
    events.extend([Event::new(Op::Marker, 1, 0); 1000]);
    Trace::new("crowded".as_ref(), meta, events)
}

#[test]
fn a_crowded_trace_stays_under_5_mb_and_counts_what_is_left_out() {
    let trace = crowded_trace();
    let symbols = Symbols::new(&trace.meta.stacks, &Default::default());
    let page = html::page(report::measure(&trace, None, &symbols).unwrap()).unwrap();
    assert!((3_000_000..5_000_000).contains(&page.len()), "{}", page.len());
    let report = embedded(&page, "report-data");
    let frames = items(&report["map"]["frames"]);
    assert_eq!(frames.len(), items(&embedded(&page, "map-cells")).len());
    assert!(frames.iter().any(|it| items(&it["moments"]).contains(&report["focus"]["moment"])));
    let sites = &report["sites"];
    for left_out in [
        &sites["rows_left_out"],
        &sites["flame"]["nodes_left_out"],
        &report["sizes"]["sizes_left_out"],
    ] {
        assert!(left_out.as_u64() > Some(5000));
    }
    assert_eq!(sites["flame"]["nodes"][0][2], sites["total"]);
    assert_eq!((&report["marker_count"], &sites["total"][3]), (&json!(1000), &json!(119_999)));
}

#[test]
fn mistakes_are_explained_and_leave_files_as_they_were() {
    let scenario = Scenario::recorded("tests/cases/threshold.c");
    scenario.write("report.html", "earlier");
    for (args, message) in [
        (["-o", "trace.bin"], "would replace a trace"),
        (["-o", "nowhere/report.html"], "cannot write nowhere/report.html"),
        (["--with", "tslf"], "tslf"),
        (["--baseline", "gone.bin"], "cannot read gone.bin"),
        (["--at", "lunch"], "no moment named `lunch`"),
    ] {
        let error = scenario.analyze(&["report"]).args(args).exits_with(2).stderr;
        assert!(error.contains(message), "{error}");
    }
    assert_eq!(std::fs::read(scenario.path("report.html")).unwrap(), b"earlier");
    assert!(scenario.analyze(&["report"]).succeeds().stderr.starts_with("wrote report.html ("));
}
