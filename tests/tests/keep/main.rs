//! `--keep` bounds a trace without changing its answers, and `control` steers a recording.

mod control;
mod folding;
mod kills;
mod sampled;

use std::time::{Duration, Instant};

use tracemalloc_tests::Scenario;

const SERVICE: &str = "tests/programs/keep/service.c";

fn has_head(scenario: &Scenario) -> bool {
    scenario.files("trace").iter().any(|name| name.ends_with(".folded"))
}

fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !is_so() {
        assert!(Instant::now() < deadline, "out of time before {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
