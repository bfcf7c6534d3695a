//! Runs the scenarios of `programs/tracer`, and checks their traces against what they counted.

use std::collections::BTreeMap;
use std::path::PathBuf;

use tracemalloc::heap::{HeapState, Totals};
use tracemalloc::input::Trace;
use tracemalloc_tests::{Finished, Run, Scenario};

pub const TELLTALE: u64 = 777;

pub use tracemalloc_tests::glibc_minor;

pub struct Program {
    pub scenario: Scenario,
    pub path: PathBuf,
    settings: Vec<(&'static str, String)>,
}

impl Program {
    pub fn build(source: &str) -> Program {
        Program::build_in(Scenario::new(), source, &[])
    }

    pub fn build_in(scenario: Scenario, source: &str, flags: &[&str]) -> Program {
        let path = scenario.compile(&format!("tests/programs/tracer/{source}"), flags);
        Program { scenario, path, settings: Vec::new() }
    }

    /// Sets a variable for the traced runs.
    pub fn with(mut self, name: &'static str, value: impl Into<String>) -> Program {
        self.settings.push((name, value.into()));
        self
    }

    /// `scenario` may be followed by arguments.
    pub fn untraced(&self, scenario: &str) -> Run {
        self.scenario.run(&self.path).args(scenario.split(' '))
    }

    pub fn traced(&self, scenario: &str) -> Run {
        self.tracing(self.untraced(scenario))
    }

    /// Traced, under a shell that first runs `setup`.
    pub fn traced_after(&self, setup: &str, scenario: &str) -> Run {
        let script = format!("{setup}; LD_PRELOAD=$1 exec \"$0\" {scenario}");
        let shell = self
            .scenario
            .run("sh")
            .args(["-c", &script])
            .arg(&self.path)
            .arg(tracemalloc_tests::library_path());
        self.tracing(shell).env("LD_PRELOAD", "")
    }

    /// Also removes what earlier runs left.
    pub fn tracing(&self, run: Run) -> Run {
        for name in ["trace.", "made."].map(|prefix| self.scenario.files(prefix)).concat() {
            std::fs::remove_file(self.scenario.path(&name)).unwrap();
        }
        self.settings.iter().fold(run.traced(), |run, (name, value)| run.env(name, value))
    }

    #[track_caller]
    pub fn behaves_the_same(&self, scenario: &str) -> Finished {
        let untraced = self.untraced(scenario).finish();
        assert!(!matches!(untraced.status.code(), Some(98 | 99)), "{scenario}: {untraced:?}");
        assert_eq!(self.traced(scenario).finish(), untraced, "{scenario}");
        untraced
    }

    /// The whole promise: the same behaviour, complete traces, and exactly the blocks that were made.
    #[track_caller]
    pub fn is_traced_exactly(&self, scenario: &str) {
        self.behaves_the_same(scenario);
        self.assert_exact();
        for trace in self.traces() {
            assert!(
                trace.meta.complete(),
                "{scenario}: {:?} {:?}",
                trace.path,
                trace.meta.warnings
            );
        }
    }

    #[track_caller]
    pub fn assert_exact(&self) {
        assert!(!self.made().is_empty());
        assert_eq!(self.recorded(), self.made());
    }

    pub fn traces(&self) -> Vec<Trace> {
        let names = self.scenario.files("trace.").into_iter().filter(|name| name.ends_with(".bin"));
        names.map(|name| self.scenario.trace(&name)).collect()
    }

    /// How many telltale blocks each process counted.
    pub fn made(&self) -> BTreeMap<u64, u64> {
        let mut made = BTreeMap::new();
        for directory in [".", "elsewhere"].map(|name| self.scenario.path(name)) {
            for entry in directory.read_dir().into_iter().flatten().flatten() {
                if let Some(pid) = entry.file_name().to_str().unwrap().strip_prefix("made.") {
                    let count = u64::from_ne_bytes(
                        std::fs::read(entry.path()).unwrap().try_into().unwrap(),
                    );
                    *made.entry(pid.parse().unwrap()).or_default() += count;
                }
            }
        }
        made.retain(|_, count| *count > 0);
        made
    }

    /// How many each process's traces hold. Every free must match, and no address be live twice.
    #[track_caller]
    pub fn recorded(&self) -> BTreeMap<u64, u64> {
        let mut recorded = BTreeMap::new();
        for trace in self.traces() {
            let (totals, telltales) = read(&trace);
            assert_eq!((totals.unmatched_frees, totals.missing_frees), (0, 0), "{:?}", trace.path);
            *recorded.entry(trace.meta.process.pid).or_default() += telltales;
        }
        recorded.retain(|_, count| *count > 0);
        recorded
    }

    pub fn totals(&self) -> Totals {
        read(&self.scenario.trace("trace.bin")).0
    }
}

/// The final totals, and the number of telltale allocations.
pub fn read(trace: &Trace) -> (Totals, u64) {
    let (mut heap, mut telltales, mut time) = (HeapState::new(&trace.meta), 0, 0);
    let visit = |event: &tracemalloc::Event| {
        assert!(std::mem::replace(&mut time, event.time) <= event.time, "time runs backwards");
        let begun = heap.apply(event).begun.is_some();
        telltales += u64::from(begun && event.op.is_allocation() && event.size == TELLTALE);
    };
    trace.for_each(visit).unwrap();
    (*heap.totals(), telltales)
}
