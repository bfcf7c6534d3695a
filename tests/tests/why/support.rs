//! Recording a case, and comparing a figure with what the program says of itself.

use serde_json::Value;
use tracemalloc_tests::{Run, Scenario};

pub const MIB: u64 = 1 << 20;
pub const JEMALLOC: (&str, &str) = ("LD_PRELOAD", "libjemalloc.so.2");

pub fn number(value: &Value) -> u64 {
    value.as_u64().unwrap_or_else(|| panic!("{value} is no number"))
}

pub fn with(run: Run, environment: &[(&str, &str)]) -> Run {
    environment.iter().fold(run, |run, (name, value)| run.env(name, value))
}

/// A scenario in which `./program`, built from `path`, has left `trace.bin`.
pub fn recorded(path: &str, arguments: &[&str], environment: &[(&str, &str)]) -> Scenario {
    let scenario = Scenario::new();
    scenario.compile_as("program", path, &[]);
    with(scenario.analyze(&["record", "--", "./program"]).args(arguments), environment).succeeds();
    scenario
}

/// The last anonymous RSS that a case has printed.
pub fn reported_rss(output: &str) -> u64 {
    let figure = |key: &str| {
        let (_, rest) = output.rsplit_once(key)?;
        rest.split_whitespace().next()?.parse::<f64>().ok()
    };
    let kib = figure("final_rss_kib=").or(figure("RssAnon ").map(|mib| mib * 1024.0));
    (kib.unwrap_or_else(|| panic!("no RSS in {output}")) * 1024.0) as u64
}

#[track_caller]
pub fn assert_near(told: &Value, real: u64) {
    assert!(number(told).abs_diff(real) <= (real / 10).max(3 * MIB), "{told}, and really {real}");
}
