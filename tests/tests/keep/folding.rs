use serde_json::{Value, json};
use tracemalloc::Op;
use tracemalloc_tests::{Scenario, source};

use super::SERVICE;

fn record(scenario: &Scenario, options: &[&str], arguments: &[&str]) {
    let recorded = scenario.analyze(&["record"]).args(options).arg("./service").args(arguments);
    let stderr = recorded.succeeds().stderr;
    assert!(!stderr.contains("warning"), "{stderr}");
}

fn live_sites(scenario: &Scenario, trace: &str) -> Vec<Value> {
    let sites = scenario.json(&["sites", trace, "--by", "live", "--at", "end"]);
    let site = |site: &Value| json!([site["function"], site["line"], site["bytes"]]);
    sites["sites"].as_array().unwrap().iter().map(site).collect()
}

#[test]
fn a_folded_trace_gives_the_answers_of_a_whole_one() {
    let scenario = Scenario::new();
    scenario.compile(SERVICE, &[]);
    record(&scenario, &["-o", "whole.bin"], &["600", "1", "3000"]);
    record(&scenario, &["--keep", "200K"], &["600", "1", "3000"]);
    assert_eq!(scenario.files("trace"), ["trace.bin"]);
    let size = |name| scenario.path(name).metadata().unwrap().len();
    assert!(size("trace.bin") < 400 << 10 && size("whole.bin") > 2 << 20);

    let [whole, kept] = ["whole.bin", "trace.bin"].map(|trace| scenario.json(&["frag", trace]));
    let keys = "complete events allocations frees unmatched_frees missing_frees allocated_bytes \
                peak_live_bytes final_live_bytes peak_heap_bytes final_heap_bytes";
    for key in keys.split_whitespace() {
        assert!(whole[key] == kept[key] && !kept[key].is_null(), "{key}: {whole}\n{kept}");
    }
    for key in ["average", "at_peak_live", "at_peak_heap", "peak_to_peak"] {
        let [whole, kept] = [&whole, &kept].map(|it| it["fragmentation"][key].as_f64().unwrap());
        assert!((whole - kept).abs() < 1e-9, "{key}: {whole} {kept}");
    }
    assert_eq!(kept["memory"]["parts"]["mappings"], 3 << 20);
    assert_eq!(live_sites(&scenario, "whole.bin"), live_sites(&scenario, "trace.bin"));

    // The kept events alone would show a tenth of the leak.
    let finding = &kept["findings"][0];
    assert!(finding["kind"] == "growing" && finding["site"]["function"] == "leak_buffer", "{kept}");
    assert!(finding["bytes"].as_u64().unwrap() > 8_000_000, "{finding}");

    let timeline = scenario.json(&["timeline", "--points", "100"]);
    let points = timeline["points"].as_array().unwrap();
    let column = |key: &str| Vec::from_iter(points.iter().map(|it| it[key].as_u64().unwrap()));
    let (calls, live) = (column("calls"), column("live_requested"));
    assert!(points.len() <= 100 && calls.is_sorted() && column("time_ns").is_sorted());
    assert!(calls[0] < 10 && calls[calls.len() - 1] == kept["events"]);
    assert!(live.iter().max() == kept["peak_live_bytes"].as_u64().as_ref());

    // The tables keep their ages: they are older than every leaked buffer.
    let events = scenario.events("trace.bin");
    let births = |size| events.iter().filter(move |it| it.op == Op::Inherited && it.size == size);
    // A block of the churn can have that size too.
    let tables = || births(1001).take(300);
    assert_eq!(tables().count(), 300);
    let leaks: Vec<u64> = births(20_000).map(|event| event.time).collect();
    assert!(tables().all(|table| table.time <= leaks[0]));
    assert!(leaks.windows(2).all(|pair| pair[0] < pair[1]) && leaks.len() > 400);

    for (command, refusal) in
        [(&["replay"][..], "needs every call"), (&["frag", "--at", "10ms"], "are folded")]
    {
        assert!(scenario.analyze(command).exits_with(2).stderr.contains(refusal));
    }
}

#[test]
fn threads_children_and_later_programs_lose_no_block() {
    for mode in ["fork", "exec"] {
        let scenario = Scenario::new();
        scenario.compile(SERVICE, &[]);
        record(&scenario, &["--keep", "64K"], &["60", "3", "5000", mode]);
        let traces = scenario.files("trace");
        assert_eq!(traces.len(), 2, "{traces:?}");
        for trace in &traces {
            let frag = scenario.analyze(&["frag", trace, "--json"]).succeeds();
            assert!(frag.stderr.lines().count() == 1 && frag.stderr.contains("are folded"));
            let frag: Value = serde_json::from_str(&frag.stdout).unwrap();
            assert!(frag["complete"] == true, "{frag}");
            assert!(frag["unmatched_frees"] == 0 && frag["missing_frees"] == 0, "{frag}");
            let sites = live_sites(&scenario, trace);
            let bytes = |name: &str| &sites.iter().find(|site| site[0] == name).unwrap()[2];
            assert_eq!([bytes("load_table"), bytes("leak_buffer")], [300 * 1001, 180 * 20_000]);
        }
    }
}

/// It is the child of `service 12 1 30000 fork`, with `--keep 16K`. Never write it again.
#[test]
fn a_folded_trace_of_version_2_opens_whole_or_not_at_all() {
    let (scenario, stored) = (Scenario::new(), source("tests/released/2/folded.bin"));
    let bytes = std::fs::read(stored).unwrap();
    scenario.write("trace.bin", &bytes);
    let frag = scenario.json(&["frag"]);
    assert!(frag["complete"] == true && frag["unmatched_frees"] == 0);
    assert_eq!(frag["allocations"], 12 * 1501 + 1);
    let sites = live_sites(&scenario, "trace.bin");
    assert!(sites.iter().any(|site| site[0] == "load_table" && site[2] == 300 * 1001), "{sites:?}");

    for len in (200..bytes.len()).step_by(bytes.len() / 40) {
        let cut = tracemalloc::input::Trace::open(&scenario.write("cut.bin", &bytes[..len]));
        let (mut tables, mut events) = (0, 0);
        let count = |event: &tracemalloc::Event| {
            tables += u32::from(event.op == Op::Inherited && event.size == 1001);
            events += 1;
        };
        if let Ok(trace) = cut {
            trace.for_each(count).unwrap();
        }
        assert!(events == 0 || tables >= 300, "{tables} tables in the first {len} bytes");
    }
}
