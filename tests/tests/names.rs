//! Sites in code that the user can change: past wrappers, in stripped files, in Java and in Node.

use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use serde_json::Value;
use tracemalloc_tests::{Scenario, source};

const PROGRAM: &str = "tests/programs/symbols/own_wrappers.c";
const LEAKS: [&str; 3] = ["sites", "--by", "leaked"];
const SITES: [&str; 4] = ["make_order", "load_towns", "load_streets", "load_names"];

fn functions(listing: &Value) -> Vec<&str> {
    listing.as_array().unwrap().iter().map(|it| it["function"].as_str().unwrap()).collect()
}

fn shell(scenario: &Scenario, script: &str) {
    scenario.run("sh").args(["-ec", script]).succeeds();
}

/// The whole program is left as `debug/whole`.
fn stripped() -> Scenario {
    let scenario = Scenario::new();
    let program = scenario.compile(PROGRAM, &["-Wl,--build-id"]);
    shell(&scenario, "mkdir debug; cp own_wrappers debug/whole; strip own_wrappers");
    scenario.run(program).traced().succeeds();
    scenario
}

#[test]
fn wrappers_are_learned_from_the_trace_and_a_leading_site_shows_its_callers() {
    let scenario = Scenario::recorded(PROGRAM);
    let listing = scenario.json(&LEAKS);
    assert_eq!(functions(&listing["sites"]), SITES);
    assert_eq!(functions(&listing["callers"]), ["buy", "sell"]);
    assert_eq!(listing["callers"][0]["amount"], 300_000);
    let blamed = scenario.json(&[&LEAKS[..], &["--blame", "my_malloc"]].concat());
    assert_eq!(functions(&blamed["sites"]), ["my_malloc"]);
}

#[test]
fn a_skip_that_matches_nothing_gets_a_warning() {
    let scenario = Scenario::recorded(PROGRAM);
    let warnings = |name| scenario.analyze(&LEAKS).args(["--skip", name]).succeeds().stderr;
    assert!(warnings("make_ordre").contains("--skip make_ordre matches no function"));
    assert_eq!(warnings("make_order"), "");
}

#[test]
fn a_program_goes_by_the_link_that_started_it() {
    let scenario = stripped();
    shell(&scenario, "ln -s own_wrappers shop");
    scenario.run("./shop").traced().succeeds();
    let printed = scenario.analyze(&LEAKS).succeeds().stdout;
    assert!(printed.contains("shop+0x") && !printed.contains("own_wrappers"), "{printed}");
    assert!(printed.contains("shop is stripped. For names,"), "{printed}");
}

#[test]
fn symbols_are_read_from_gnu_debugdata() {
    let scenario = stripped();
    shell(
        &scenario,
        "objcopy --only-keep-debug debug/whole mini; strip --strip-debug mini; xz mini
         objcopy --add-section .gnu_debugdata=mini.xz own_wrappers",
    );
    assert_eq!(functions(&scenario.json(&LEAKS)["sites"]), SITES);
}

#[test]
fn debug_files_come_from_debuginfod_and_then_from_its_cache() {
    let scenario = stripped();
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let sites = || {
        let run = scenario.analyze(&LEAKS).arg("--json").env("DEBUGINFOD_CACHE_PATH", "cache");
        let run =
            run.env("DEBUGINFOD_URLS", format!("http://127.0.0.1:{port}")).env("no_proxy", "*");
        serde_json::from_str::<Value>(&run.succeeds().stdout).unwrap()["sites"].clone()
    };
    let options = ["-d", ":memory:", "-p", &port.to_string(), "-F", "debug"];
    let server = scenario.run("debuginfod").args(options).start();
    let deadline = Instant::now() + Duration::from_secs(60);
    // It answers before it has scanned, and a miss is remembered.
    while TcpStream::connect(("127.0.0.1", port)).is_err() || functions(&sites()) != SITES {
        assert!(Instant::now() < deadline, "debuginfod gave no names");
        let _ = std::fs::remove_dir_all(scenario.path("cache"));
        std::thread::sleep(Duration::from_millis(100));
    }
    drop(server);
    assert_eq!(functions(&sites()), SITES);
}

#[test]
fn a_server_that_is_silent_or_sends_another_build_gives_a_warning_and_no_names() {
    let scenario = stripped();
    shell(
        &scenario,
        "id=$(readelf -n own_wrappers | sed -n 's/.*Build ID: //p')
         install -D /bin/true served/buildid/$id/debuginfo",
    );
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    for (url, warning) in [
        (format!("http://{}", silent.local_addr().unwrap()), "no debug file from"),
        (format!("file://{}", scenario.path("served").display()), "sent a file that is not build"),
    ] {
        let run = scenario.analyze(&LEAKS).env("DEBUGINFOD_URLS", url).env("no_proxy", "*");
        let run = run.env("DEBUGINFOD_CACHE_PATH", "cache").env("DEBUGINFOD_TIMEOUT", "1");
        let printed = run.time_limit(30).succeeds();
        assert!(printed.stderr.contains(warning) && printed.stdout.contains("own_wrappers+0x"));
    }
}

/// The first site by live bytes without the flags, and then with those that the warning names.
fn with_the_advised_flags(scenario: &Scenario, runtime: &str, arguments: &[&str]) -> Value {
    let live = ["sites", "--by", "live"];
    scenario.analyze(&["record", runtime]).args(arguments).succeeds();
    let warning = scenario.analyze(&live).succeeds().stderr;
    let (_, advice) = warning.split_once(&format!("start {runtime} with ")).expect(&warning);
    let flags = advice.split([',', '\n']).next().unwrap().split(' ');
    scenario.analyze(&["record", runtime]).args(flags).args(arguments).succeeds();
    // The names must be in the trace by now.
    std::fs::remove_file(format!("/tmp/perf-{}.map", scenario.trace("trace.bin").meta.process.pid))
        .unwrap();
    scenario.json(&live)["sites"][0].clone()
}

#[test]
fn a_java_method_is_the_site() {
    let scenario = Scenario::new();
    scenario
        .run("javac")
        .args(["-d", "."])
        .arg(source("tests/programs/symbols/Packer.java"))
        .succeeds();
    let options = ["-XX:TieredStopAtLevel=1", "-XX:-Inline", "-Xbatch", "Packer"];
    assert_eq!(
        with_the_advised_flags(&scenario, "java", &options)["function"],
        "Packer.handleRequest"
    );
}

#[test]
fn a_javascript_function_is_the_site() {
    let script = source("tests/programs/symbols/buffers.js");
    let site = with_the_advised_flags(&Scenario::new(), "node", &[script.to_str().unwrap()]);
    assert!(site["function"] == "loadPhoto" && site["line"] == 4, "{site}");
}
