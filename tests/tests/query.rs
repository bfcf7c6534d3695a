//! How `analyze query` reaches `analyze-query`, whose own tests are in `query/`.

use tracemalloc_tests::Scenario;

const SQL: &str = "SELECT 'query', \"a b\" FROM runs";

#[test]
fn without_the_program_it_says_how_to_install_it() {
    let scenario = Scenario::with_lone_analyze();
    let analyze =
        |args: &[&str]| scenario.run("bin/analyze").env("PATH", scenario.dir()).args(args);
    let message = analyze(&["query", SQL]).exits_with(2).stderr;
    assert!(message.contains("cargo install --locked --path query/.package"), "{message}");
    assert!(analyze(&["query", "--help"]).succeeds().stdout.contains("Example:"));
}

#[test]
fn the_program_beside_analyze_goes_before_the_one_on_path() {
    let scenario = Scenario::with_lone_analyze();
    for place in ["elsewhere", "bin"] {
        scenario.write("script", format!("#!/bin/sh\nprintf '%s|' {place} \"$@\"\nexit 7\n"));
        scenario
            .run("install")
            .args(["-D", "script", &format!("{place}/analyze-query")])
            .succeeds();
        let analyze = scenario.run("bin/analyze").env("PATH", scenario.path("elsewhere"));
        let finished = analyze.args(["query", SQL, "query", "--csv"]).exits_with(7);
        assert_eq!(finished.stdout, format!("{place}|{SQL}|query|--csv|"));
    }
}
