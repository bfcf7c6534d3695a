//! Names for stacks: from which files they come, and when there must be none.

use std::path::Path;

use serde_json::Value;
use tracemalloc_tests::{Scenario, source};

const WRAPPED: &str = "tests/programs/symbols/wrapped.c";

fn record(flags: &[&str]) -> Scenario {
    let scenario = Scenario::new();
    scenario.run(scenario.compile(WRAPPED, flags)).traced().succeeds();
    scenario
}

fn leaks(scenario: &Scenario, flags: &[&str]) -> Vec<Value> {
    let json = scenario.json(&[&["sites", "--by", "leaked"], flags].concat());
    json["sites"].as_array().unwrap().clone()
}

/// The site of the one block of `size` bytes.
fn site(scenario: &Scenario, size: u64, flags: &[&str]) -> Value {
    leaks(scenario, flags).into_iter().find(|site| site["bytes"] == size).unwrap()
}

fn functions(sites: &[Value]) -> Vec<&str> {
    let mut names: Vec<&str> = sites.iter().map(|it| it["function"].as_str().unwrap()).collect();
    names.sort_unstable();
    names.dedup();
    names
}

fn marked_line(function: &str) -> usize {
    let text = std::fs::read_to_string(source(WRAPPED)).unwrap();
    text.lines().position(|line| line.ends_with(&format!("site: {function} */"))).unwrap() + 1
}

#[track_caller]
fn assert_fully_named(scenario: &Scenario, flags: &[&str]) {
    let site = site(scenario, 1001, flags);
    assert_eq!(
        (&site["function"], &site["line"]),
        (&"inlined".into(), &marked_line("inlined").into())
    );
    assert!(site["file"].as_str().unwrap().ends_with("wrapped.c"));
    assert_eq!(scenario.analyze(&["sites", "--by", "leaked"]).args(flags).succeeds().stderr, "");
}

#[track_caller]
fn assert_unnamed(scenario: &Scenario, warning: &str) {
    let sites = leaks(scenario, &[]);
    assert!(functions(&sites).iter().all(|name| name.starts_with("wrapped+0x")), "{sites:?}");
    let stderr = scenario.analyze(&["sites", "--by", "leaked"]).succeeds().stderr;
    assert_eq!(stderr.matches(warning).count(), 1, "{stderr}");
}

fn objcopy(scenario: &Scenario, args: &[&str]) {
    scenario.run("objcopy").args(args).succeeds();
}

fn move_file(scenario: &Scenario, name: &str, to: impl AsRef<Path>) {
    let to = scenario.dir().join(to);
    std::fs::create_dir_all(to.parent().unwrap()).unwrap();
    std::fs::rename(scenario.path(name), to).unwrap();
}

#[test]
fn inlined_frames_have_their_own_names_and_lines() {
    for flags in [&[][..], &["-no-pie"], &["-gsplit-dwarf", "-gdwarf-4"], &["-gz"]] {
        let scenario = record(flags);
        assert_fully_named(&scenario, &[]);
        let frames = site(&scenario, 1001, &["--stacks"])["stacks"][0]["frames"].clone();
        assert_eq!([0, 1, 2].map(|at| &frames[at]["function"]), ["inlined", "outer", "main"]);
    }
}

#[test]
fn wrappers_are_skipped_and_more_can_be() {
    let scenario = record(&[]);
    assert_eq!(site(&scenario, 1002, &[])["line"], marked_line("through_wrapper"));
    assert_eq!(site(&scenario, 1004, &[])["function"], "through_libc");
    assert_eq!(site(&scenario, 1003, &[])["function"], "pool_get");
    assert_eq!(site(&scenario, 1003, &["--skip", "pool_*"])["function"], "through_pool");
}

#[test]
fn cpp_sites_lie_outside_the_standard_library() {
    for flags in [&["-O2"][..], &["-O0"], &["-O0", "-g0"], &["-static-libstdc++"]] {
        let scenario = Scenario::new();
        let program = scenario.compile("tests/programs/symbols/containers.cpp", flags);
        scenario.run(program).traced().succeeds();
        let expected = ["main", "share", "shop::Catalog::add", "shop::Shelf<int>::stock"];
        assert_eq!(functions(&leaks(&scenario, &[])), expected, "{flags:?}");
    }
}

#[test]
fn rust_sites_lie_outside_the_standard_library() {
    let line_tables = "-Cdebuginfo=line-tables-only";
    for flags in
        [&[][..], &["-Csymbol-mangling-version=v0"], &[line_tables], &["-Cstrip=debuginfo"]]
    {
        let scenario = Scenario::new();
        let program = scenario.compile("tests/programs/symbols/collections.rs", flags);
        scenario.run(program).traced().succeeds();
        let expected = ["collections::index", "collections::shop::label"];
        assert_eq!(functions(&leaks(&scenario, &[])), expected, "{flags:?}");
    }
}

#[test]
fn a_stripped_function_never_takes_its_neighbours_name() {
    let scenario = record(&["-rdynamic", "-s", "-fno-toplevel-reorder"]);
    assert_eq!(site(&scenario, 1005, &[])["function"], "exported");
    let hidden = site(&scenario, 1006, &[]);
    assert!(hidden["function"].as_str().unwrap().starts_with("wrapped+0x"), "{hidden}");
    assert!(hidden["file"].is_null() && hidden["line"].is_null());
}

#[test]
fn a_debug_link_is_followed_unless_its_file_is_of_another_build() {
    let scenario = record(&[]);
    objcopy(&scenario, &["--only-keep-debug", "wrapped", "wrapped.debug"]);
    objcopy(&scenario, &["--strip-all", "--add-gnu-debuglink=wrapped.debug", "wrapped"]);
    assert_fully_named(&scenario, &[]);
    move_file(&scenario, "wrapped.debug", ".debug/wrapped.debug");
    assert_fully_named(&scenario, &[]);
    scenario.compile_as(".debug/wrapped.debug", WRAPPED, &["-DREBUILT"]);
    assert!(site(&scenario, 1001, &[])["line"].is_null());
}

#[test]
fn a_sysroot_supplies_the_program_or_only_its_debug_file() {
    let scenario = record(&["-Wl,--build-id=0xabcdef0123"]);
    objcopy(&scenario, &["--only-keep-debug", "wrapped", "wrapped.debug"]);
    move_file(&scenario, "wrapped.debug", "debug/usr/lib/debug/.build-id/ab/cdef0123.debug");
    let traced_path = scenario.path("wrapped").canonicalize().unwrap();
    move_file(&scenario, "wrapped", format!("root{}", traced_path.display()));
    assert_unnamed(&scenario, "cannot open");
    assert_fully_named(&scenario, &["--sysroot", "root"]);
    assert_fully_named(&scenario, &["--sysroot", "debug"]);
}

#[test]
fn a_rebuilt_program_gets_a_warning_and_no_names() {
    for linking in ["-Wl,--build-id", "-Wl,--build-id=none"] {
        let scenario = record(&[linking]);
        assert_fully_named(&scenario, &[]);
        scenario.compile(WRAPPED, &[linking, "-DREBUILT"]);
        assert_unnamed(&scenario, "has been rebuilt");
    }
}

#[test]
fn stored_names_outlive_the_program_and_change_nothing_else() {
    let scenario = record(&[]);
    let everything = || (scenario.events("trace.bin"), leaks(&scenario, &["--stacks"]));
    let before = everything();
    scenario.analyze(&["symbolize"]).succeeds();
    let stored = std::fs::read(scenario.path("trace.bin")).unwrap();
    std::fs::remove_file(scenario.path("wrapped")).unwrap();
    assert_eq!(everything(), before);
    assert_fully_named(&scenario, &[]);
    scenario.analyze(&["symbolize"]).succeeds();
    assert!(std::fs::read(scenario.path("trace.bin")).unwrap() == stored);
}

#[test]
fn a_cut_trace_takes_names_and_stays_as_cut_as_it_was() {
    let scenario = Scenario::recorded("tests/cases/survivors.c");
    let whole = std::fs::read(scenario.path("trace.bin")).unwrap();
    scenario.write("trace.bin", &whole[..whole.len() - 10]);
    let everything = || (scenario.events("trace.bin"), scenario.json(&["sites", "--by", "count"]));
    let before = everything();
    assert_eq!(
        (&before.1["complete"], &before.1["sites"][0]["function"]),
        (&false.into(), &"parse_row".into())
    );
    scenario.analyze(&["symbolize"]).succeeds();
    std::fs::remove_file(scenario.path("survivors")).unwrap();
    assert!(everything() == before);
}

#[test]
fn the_trace_of_a_running_program_is_only_copied() {
    let scenario = Scenario::new();
    let script = "echo started; until [ -e stop ]; do :; done";
    let mut program = scenario.run("bash").args(["-c", script]).traced().start();
    program.wait_for("started");
    assert!(scenario.analyze(&["symbolize"]).exits_with(2).stderr.contains("-o"));
    scenario.analyze(&["symbolize", "-o", "copy.bin"]).succeeds();
    scenario.write("stop", "");
    assert!(program.finish().status.success());
    assert!(scenario.trace("trace.bin").meta.complete());
    assert!(!scenario.trace("copy.bin").meta.stacks.names.is_empty());
}
