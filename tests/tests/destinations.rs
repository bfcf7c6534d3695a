//! `-o` means the same everywhere, and never costs the user a file.

use tracemalloc_tests::Scenario;

#[test]
fn no_output_replaces_an_input_or_another_trace() {
    let scenario = Scenario::recorded("tests/cases/aligned.c");
    scenario.run("ls").traced().env("TRACEMALLOC_OUT", "other.bin").succeeds();
    scenario.write("leaks.txt", "leak:main\n");
    let contents =
        || ["other.bin", "leaks.txt"].map(|name| std::fs::read(scenario.path(name)).unwrap());
    let before = contents();
    for command in [
        &["symbolize", "-o", "other.bin"][..],
        &["symbolize", "-o", "leaks.txt"],
        &["report", "-o", "other.bin"],
        &["export", "--format", "folded", "--suppressions", "leaks.txt", "-o", "leaks.txt"],
    ] {
        scenario.analyze(command).exits_with(2);
        assert!(contents() == before, "{command:?}");
    }
}

#[test]
fn a_dash_is_standard_output() {
    let scenario = Scenario::recorded("tests/cases/aligned.c");
    let folded = scenario.analyze(&["export", "--format", "folded", "-o", "-"]).succeeds().stdout;
    assert!(folded.contains("keep_label") && scenario.files("-").is_empty());
}
