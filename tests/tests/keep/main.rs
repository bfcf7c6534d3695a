//! `--keep` bounds a trace without changing its answers, and `control` steers a recording.

mod control;
mod folding;
mod kills;

use std::time::{Duration, Instant};

const SERVICE: &str = "tests/programs/keep/service.c";

fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !is_so() {
        assert!(Instant::now() < deadline, "out of time before {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
