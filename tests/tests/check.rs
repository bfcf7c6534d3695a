//! `analyze check`, its reports, and the scripts that run it in CI.

use serde_json::{Value, json};
use tracemalloc_tests::{Finished, KEYS, Scenario, analyze_path, source};

const BASELINE: [&str; 3] = ["check", "--baseline", "base.json"];

/// `trace.bin` with its summary `base.json`, and `grown.bin` from another build that holds 20% more.
fn regression() -> Scenario {
    let scenario = Scenario::recorded(KEYS);
    scenario.analyze(&BASELINE).arg("--update-baseline").succeeds();
    let grown = scenario.compile_as("grown", KEYS, &["-O1"]);
    scenario.run(grown).arg("120").traced().env("TRACEMALLOC_OUT", "grown.bin").succeeds();
    scenario
}

fn read(scenario: &Scenario, name: &str) -> String {
    std::fs::read_to_string(scenario.path(name)).unwrap()
}

fn failed_checks(finished: Finished) -> Vec<Value> {
    let report: Value = serde_json::from_str(&finished.stdout).unwrap();
    let checks = report["traces"].as_array().unwrap().iter();
    let checks = checks.flat_map(|trace| trace["checks"].as_array().unwrap());
    checks.filter(|check| check["passed"] == false).cloned().collect()
}

#[test]
fn a_rerun_passes_and_writes_the_same_baseline() {
    let scenario = regression();
    let first = read(&scenario, "base.json");
    scenario.run("./keys").traced().succeeds();
    scenario.analyze(&BASELINE).succeeds();
    scenario.analyze(&BASELINE).arg("--update-baseline").succeeds();
    assert_eq!(read(&scenario, "base.json"), first);
    assert!(first.len() < 4096 && !first.contains('/'), "{first}");
}

#[test]
fn a_regression_fails_and_names_its_site() {
    let scenario = regression();
    for baseline in ["base.json", "trace.bin"] {
        let args = ["check", "trace.bin", "grown.bin", "--json", "--baseline", baseline];
        let failed = failed_checks(scenario.analyze(&args).exits_with(1));
        assert_eq!(
            failed.iter().map(|it| &it["measure"]).collect::<Vec<_>>(),
            ["peak_live", "peak_heap"]
        );
        let causes = failed[0]["causes"].as_array().unwrap();
        assert_eq!((causes.len(), &causes[0]["function"]), (1, &json!("hold_much")));
        assert_eq!(causes[0]["growth"], 800_000);
    }
    scenario.analyze(&["check", "trace.bin", "--baseline", "grown.bin"]).succeeds();
}

#[test]
fn every_form_of_the_report_tells_the_same() {
    let scenario = regression();
    let trace = "a<b>&|`c.bin";
    std::fs::rename(scenario.path("grown.bin"), scenario.path(trace)).unwrap();
    let check = scenario.analyze(&BASELINE).args([trace, "--markdown", "r.md", "--junit", "r.xml"]);
    let (text, markdown, xml) =
        (check.exits_with(1).stdout, read(&scenario, "r.md"), read(&scenario, "r.xml"));
    for form in [&text, &markdown, &xml] {
        assert!(
            form.contains("peak_live grew from 3.84 MiB to 4.60 MiB") && form.contains("hold_much"),
            "{form}"
        );
    }
    assert!(markdown.starts_with("## Memory check failed: 2 of 7 limits not met"), "{markdown}");
    let document = roxmltree::Document::parse(&xml).unwrap();
    let suite = document.descendants().find(|node| node.has_tag_name("testsuite")).unwrap();
    assert_eq!([suite.attribute("name"), suite.attribute("failures")], [Some(trace), Some("2")]);
    assert_eq!(document.descendants().filter(|node| node.has_tag_name("failure")).count(), 2);
}

#[test]
fn a_budget_limits_the_whole_run_or_a_function() {
    let scenario = regression();
    for (budget, status) in [
        ("leaked = 3833", 0),
        ("leaked = 3832", 1),
        ("peak_live = '5 MiB'\npeak_heap = '+25%'\nfragmentation = '30%'", 0),
        ("fragmentation = 0.01", 1),
        ("peak_live = ['5 MiB', '+700K']", 1),
        ("[function.hold_much]\npeak_live = '+20%'\nallocations = 100", 0),
        ("[function.hold_much]\npeak_live = '+19%'", 1),
        ("[function.use_briefly]\npeak_live = 5000", 0),
        ("[function.use_briefly]\npeak_live = 4999", 1),
        ("[function.leak_on_purpose]\nleaked = 1399", 1),
        ("[function.hold_mush]\npeak_live = '1 GiB'", 1),
        ("[function.never_allocates]\nallocations = 0", 0),
    ] {
        scenario.write("budget.toml", budget);
        let mut check = scenario.analyze(&["check", "grown.bin", "--budget", "budget.toml"]);
        if budget.contains('+') {
            check = check.args(["--baseline", "trace.bin"]);
        }
        if budget.starts_with("[function.hold_much") {
            scenario
                .write("budget.toml", format!("peak_live = 'off'\npeak_heap = 'off'\n{budget}"));
        }
        let finished = check.finish();
        assert_eq!(finished.status.code(), Some(status), "{budget}\n{finished:?}");
    }
    scenario.write("budget.toml", "leaked = 0");
    scenario.write("lsan.supp", "leak:keys.c");
    scenario
        .analyze(&["check", "--budget", "budget.toml", "--suppressions", "lsan.supp"])
        .succeeds();
}

#[test]
fn a_mistake_in_a_budget_or_baseline_is_an_error() {
    let scenario = regression();
    let baseline = read(&scenario, "base.json");
    for (flag, contents, cause) in [
        ("--budget", "leaked = 0\npeak_lvie = 1".into(), "file: line 2: unknown key `peak_lvie`"),
        ("--budget", "# nothing".into(), "sets no limit"),
        ("--budget", "leaked\u{a0}= 'off'".into(), "nothing would be checked"),
        ("--budget", "leaked = '+1%'".into(), "pass --baseline"),
        ("--baseline", String::new(), "--update-baseline"),
        ("--baseline", "{\"schema\": 1}".into(), "is no baseline"),
        ("--baseline", baseline.replace("\"version\": 1", "\"version\": 2"), "version 2"),
        ("--baseline", baseline.replace("\"pinned\"", "\"pined\""), "pined"),
        ("--baseline", baseline[..200].into(), "line"),
    ] {
        scenario.write("file", contents);
        let error = scenario.analyze(&["check", flag, "file"]).exits_with(2).stderr;
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_missing_empty_or_incomplete_trace_never_passes() {
    let scenario = regression();
    let (whole, baseline) =
        (std::fs::read(scenario.path("trace.bin")).unwrap(), read(&scenario, "base.json"));
    scenario.write("empty.bin", "");
    scenario.write("cut.bin", &whole[..whole.len() - 1]);
    scenario.run("true").traced().env("TRACEMALLOC_OUT", "idle.bin").succeeds();
    let killed = scenario.run("bash").args(["-c", "kill -9 $$"]).traced();
    killed.env("TRACEMALLOC_OUT", "killed.bin").finish();
    for (trace, status) in
        [("missing.bin", 2), ("empty.bin", 2), ("cut.bin", 1), ("idle.bin", 1), ("killed.bin", 1)]
    {
        scenario.analyze(&BASELINE).args(["trace.bin", trace]).exits_with(status);
        scenario.analyze(&BASELINE).args([trace, "--update-baseline"]).exits_with(2);
        scenario.analyze(&["check", "--baseline", trace]).exits_with(2);
    }
    assert_eq!(read(&scenario, "base.json"), baseline);
}

#[test]
fn no_trace_is_overwritten() {
    let scenario = regression();
    scenario.analyze(&["check", "--baseline", "grown.bin", "--update-baseline"]).exits_with(2);
    scenario.analyze(&BASELINE).args(["--junit", "grown.bin"]).exits_with(2);
    scenario.analyze(&BASELINE).args(["--markdown", "base.json"]).exits_with(2);
    scenario.analyze(&BASELINE).arg("grown.bin").exits_with(1);
}

#[test]
fn threads_pass_twenty_reruns_and_fail_a_regression() {
    let scenario = Scenario::new();
    let record = |flags| {
        let program = scenario.compile("examples/ci/indexer.c", flags);
        let scenario = &scenario;
        move || scenario.run(&program).traced().succeeds()
    };
    let rerun = record(&["-fno-builtin"]);
    rerun();
    scenario.analyze(&BASELINE).arg("--update-baseline").succeeds();
    for _ in 0..20 {
        rerun();
        scenario.analyze(&BASELINE).succeeds();
    }
    record(&["-fno-builtin", "-DENTRY_SIZE=240"])();
    assert!(scenario.analyze(&BASELINE).exits_with(1).stdout.contains("add_entry"));
}

#[test]
fn the_action_reports_through_githubs_files() {
    let scenario = regression();
    std::fs::copy(scenario.path("trace.bin"), scenario.path("run 1.bin")).unwrap();
    for (input, value, status, summary) in [
        ("INPUT_TRACES", "run *.bin\n\ntrace.bin\n", 0, "passed: 14 limits met"),
        ("INPUT_TRACES", "trace.bin\nnone*.bin", 2, "could not be made"),
        ("INPUT_COMMAND", "./keys", 0, "passed"),
        ("INPUT_COMMAND", "./keys 120", 1, "hold_much"),
        ("INPUT_COMMAND", "false", 2, "status 1"),
    ] {
        let files = ["GITHUB_STEP_SUMMARY", "GITHUB_OUTPUT"];
        let script = scenario.run("bash").arg(source("tools/action/check.sh"));
        let script =
            files.iter().fold(script, |script, name| script.env(name, scenario.write(name, "")));
        let script = script.env("RUNNER_TEMP", scenario.dir()).env("INPUT_ANALYZE", analyze_path());
        script.env("INPUT_BASELINE", "base.json").env(input, value).exits_with(status);
        assert!(read(&scenario, files[0]).contains(summary), "{}", read(&scenario, files[0]));
        assert!(read(&scenario, files[1]).contains(&format!("passed={}\n", status == 0)));
    }
}
