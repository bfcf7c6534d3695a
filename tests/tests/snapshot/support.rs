use serde_json::Value;
use tracemalloc::Op;
use tracemalloc_tests::{Finished, Run, Running, Scenario};

/// The sessions that `resting.cpp` keeps in its three arenas.
pub const SESSIONS: u64 = 12_000;

/// `resting.cpp`, waiting for its next signal.
pub struct Resting {
    pub running: Running,
    pub pid: String,
    pub scenario: Scenario,
}

impl Resting {
    pub fn new() -> Resting {
        Resting::with(&[], |scenario| scenario.run("./resting"))
    }

    pub fn with(flags: &[&str], command: impl FnOnce(&Scenario) -> Run) -> Resting {
        let scenario = Scenario::new();
        scenario.compile("tests/programs/snapshot/resting.cpp", &[&["-s"], flags].concat());
        let running = command(&scenario).start();
        running.wait_for("ready");
        let mut resting = Resting { running, pid: String::new(), scenario };
        resting.pid = resting.fact("pid").to_string();
        resting
    }

    /// As the program last wrote it.
    pub fn fact(&self, name: &str) -> u64 {
        let facts = std::fs::read(self.scenario.path("facts.json")).unwrap();
        serde_json::from_slice::<Value>(&facts).unwrap()[name].as_u64().unwrap()
    }

    pub fn step(&self, signal: i32, done: &str) {
        self.running.signal(signal);
        self.running.wait_for(done);
    }

    pub fn snapshot(&self, name: &str, options: &[&str]) -> Finished {
        self.scenario
            .analyze(&["snapshot", "--pid", &self.pid, "-o", name])
            .args(options)
            .succeeds()
    }

    /// Each block's address and allocated bytes.
    pub fn blocks(&self, name: &str) -> Vec<(u64, u64)> {
        let blocks = self.scenario.events(name).into_iter().filter(|it| it.op == Op::Inherited);
        blocks.map(|block| (block.address, block.allocated())).collect()
    }

    /// A measure at the end of a trace.
    pub fn measure(&self, name: &str, key: &str) -> u64 {
        let diff = self.scenario.json(&["diff", name, name, "--at", "end"]);
        diff["measures"][key]["after"].as_u64().unwrap_or_else(|| panic!("{key} in {diff}"))
    }

    pub fn blocks_of(&self, name: &str, group: &str) -> u64 {
        let sites = self.scenario.json(&["sites", name, "--by", "live"]);
        let site = sites["sites"].as_array().unwrap().iter().find(|it| it["function"] == group);
        site.map_or(0, |site| site["count"].as_u64().unwrap())
    }
}

#[track_caller]
pub fn assert_close(found: u64, expected: u64, percent: f64) {
    assert!(
        found.abs_diff(expected) as f64 <= expected as f64 * percent / 100.0,
        "{found} and {expected}"
    );
}
