//! Recorded call stacks, compared with what glibc's `backtrace` sees in the traced program.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::PathBuf;

use tracemalloc::input::{Location, Module, StackEnd, Stacks};
use tracemalloc_tests::{Run, Scenario};

const DEFAULT_DEPTH: usize = 64;

fn program(name: &str) -> String {
    format!("tests/programs/unwinding/{name}")
}

/// One call of `checked`.
struct Check {
    label: String,
    stack: u32,
    /// The callers of `checked`, according to `backtrace`.
    expected: Vec<u64>,
}

struct Recording {
    stacks: Stacks,
    checks: Vec<Check>,
}

impl Recording {
    fn of(scenario: &Scenario, run: Run) -> Recording {
        let output = run.traced().succeeds().stdout;
        let events = scenario.events("trace.bin").into_iter().filter(|event| event.stack != 0);
        let stack_by_size: HashMap<u64, u32> =
            events.map(|event| (event.size, event.stack)).collect();
        let checks = output.lines().map(|line| {
            let mut words = line.split(' ');
            Check {
                label: words.next().unwrap().to_owned(),
                stack: stack_by_size[&words.next().unwrap().parse().unwrap()],
                expected: words.map(|word| u64::from_str_radix(word, 16).unwrap()).collect(),
            }
        });
        Recording { checks: checks.collect(), stacks: scenario.trace("trace.bin").meta.stacks }
    }

    fn of_program(name: &str, flags: &[&str]) -> Recording {
        let scenario = Scenario::new();
        Recording::of(&scenario, scenario.run(scenario.compile(&program(name), flags)))
    }

    fn address(&self, Location { module, address }: Location) -> u64 {
        address + self.stacks.modules.get(&module).map_or(0, |module| module.bias)
    }

    /// Where `checked` was called from.
    fn caller(&self, check: &Check) -> Location {
        self.stacks.walk(check.stack).nth(1).unwrap()
    }

    fn calling_module(&self, check: &Check) -> &Module {
        &self.stacks.modules[&self.caller(check).module]
    }

    fn labelled(&self, label: &str) -> Vec<&Check> {
        let checks: Vec<_> = self.checks.iter().filter(|check| check.label == label).collect();
        assert!(!checks.is_empty(), "nothing is labelled {label}");
        checks
    }

    #[track_caller]
    fn assert_matches_backtrace(&self, depth: usize) {
        assert!(!self.checks.is_empty());
        for Check { label, stack, expected } in &self.checks {
            let callers: Vec<u64> =
                self.stacks.walk(*stack).skip(1).map(|at| self.address(at)).collect();
            let end = match label.as_str() {
                "generated" => StackEnd::Cut,
                _ if expected.len() >= depth => StackEnd::Truncated,
                _ => StackEnd::Root,
            };
            assert_eq!(callers, expected[..expected.len().min(depth - 1)], "{label}");
            assert_eq!(self.stacks.end(*stack), end, "{label}");
        }
    }
}

/// Builds a program that loads plugins by bare name, from a folder that only `$ORIGIN` leads to.
fn with_plugins(scenario: &Scenario, name: &str) -> PathBuf {
    std::fs::create_dir(scenario.path("plugins")).unwrap();
    // The second differs from the first in its unwind rules, the third only in its build id.
    for (name, bytes, id) in [("a.so", 16, "aa"), ("b.so", 48, "bb"), ("c.so", 16, "cc")] {
        let (bytes, id) = (format!("-DFRAME_BYTES={bytes}"), format!("-Wl,--build-id=0x{id}"));
        let flags = ["-shared", "-fPIC", &bytes, &id];
        scenario.compile_as(&format!("plugins/{name}"), &program("plugin.c"), &flags);
    }
    scenario.compile(&program(name), &["-ldl", "-Wl,--enable-new-dtags,-rpath,$ORIGIN/plugins"])
}

#[track_caller]
fn assert_names_its_plugin(recording: &Recording, check: &Check) {
    let module = recording.calling_module(check);
    assert!(module.path.ends_with(format!("plugins/{}", check.label)), "{module:?}");
    assert_eq!(module.build_id, [0xaa + 0x11 * (check.label.as_bytes()[0] - b'a')]);
}

#[test]
fn stacks_match_backtrace_however_the_program_was_built() {
    for flags in [&["-O0"][..], &["-fomit-frame-pointer"], &["-fno-omit-frame-pointer", "-no-pie"]]
    {
        let recording = Recording::of_program("calls.c", flags);
        recording.assert_matches_backtrace(DEFAULT_DEPTH);
        for label in ["constructor", "realigned", "after-longjmp", "through-libc", "thread", "exit"]
        {
            recording.labelled(label);
        }
    }
}

#[test]
fn the_depth_setting_keeps_the_innermost_frames() {
    let scenario = Scenario::new();
    let calls = scenario.compile(&program("calls.c"), &[]);
    for depth in [1, 5, 256] {
        let run = scenario.run(&calls).env("TRACEMALLOC_STACKS", depth.to_string());
        Recording::of(&scenario, run).assert_matches_backtrace(depth);
    }
}

#[test]
fn each_distinct_stack_is_written_once() {
    let Recording { stacks, checks } = Recording::of_program("exceptions.cpp", &[]);
    let frames: Vec<_> = (0..stacks.id_limit()).filter_map(|id| stacks.split(id)).collect();
    assert_eq!(frames.iter().collect::<HashSet<_>>().len(), frames.len());
    assert!(
        checks.iter().map(|check| check.stack).collect::<HashSet<_>>().len() < checks.len() / 4
    );
}

#[test]
fn exceptions_leave_stacks_right() {
    let recording = Recording::of_program("exceptions.cpp", &[]);
    recording.assert_matches_backtrace(DEFAULT_DEPTH);
    assert_eq!(recording.labelled("handler").len(), 60);
}

#[test]
fn each_fiber_has_its_own_stack() {
    let recording = Recording::of_program("fibers.c", &[]);
    recording.assert_matches_backtrace(DEFAULT_DEPTH);
    assert_eq!(recording.labelled("fiber").len(), 360);
}

#[test]
fn neither_a_neighbouring_stack_nor_neighbouring_code_misleads_a_walk() {
    let scenario = Scenario::new();
    scenario.run(scenario.compile(&program("neighbours.c"), &[])).traced().succeeds();
    let (events, stacks) = (scenario.events("trace.bin"), scenario.trace("trace.bin").meta.stacks);
    for size in [4001, 4002] {
        let event = events.iter().find(|event| event.op.is_call() && event.size == size).unwrap();
        assert_eq!(stacks.end(event.stack), StackEnd::Cut, "{size}");
    }
}

#[test]
fn a_signal_at_any_instruction_is_unwound_through() {
    let recording = Recording::of_program("signals.c", &[]);
    recording.assert_matches_backtrace(DEFAULT_DEPTH);
    for label in ["same-stack", "signal-stack"] {
        let stacks: HashSet<_> =
            recording.labelled(label).iter().map(|check| check.stack).collect();
        assert!(stacks.len() > 30, "{}", stacks.len());
    }
}

#[test]
fn libraries_loaded_in_turn_at_one_address_are_told_apart() {
    let scenario = Scenario::new();
    let order = ["a.so", "b.so", "a.so", "c.so", "a.so", "b.so"];
    let recording =
        Recording::of(&scenario, scenario.run(with_plugins(&scenario, "in_turn.c")).args(order));
    recording.assert_matches_backtrace(DEFAULT_DEPTH);

    let in_plugins = &recording.checks[1..];
    in_plugins.iter().for_each(|check| assert_names_its_plugin(&recording, check));
    let places: BTreeSet<_> = in_plugins.iter().map(|check| recording.caller(check)).collect();
    let addresses: BTreeSet<_> = places.iter().map(|&place| recording.address(place)).collect();
    assert!(addresses.len() < 3, "the libraries never shared an address");
    assert!(places.len() <= 3 * addresses.len(), "a library that came back was defined again");
}

#[test]
fn other_threads_may_load_and_unload_libraries() {
    let scenario = Scenario::new();
    let plugins = ["a.so", "b.so", "c.so"];
    let recording =
        Recording::of(&scenario, scenario.run(with_plugins(&scenario, "loading.c")).args(plugins));
    recording.assert_matches_backtrace(DEFAULT_DEPTH);
    for check in plugins.iter().flat_map(|plugin| recording.labelled(plugin)) {
        assert_names_its_plugin(&recording, check);
    }
}

#[test]
fn generated_code_cuts_the_stack_until_a_library_takes_its_place() {
    let scenario = Scenario::new();
    let recording =
        Recording::of(&scenario, scenario.run(with_plugins(&scenario, "generated.c")).arg("a.so"));
    recording.assert_matches_backtrace(DEFAULT_DEPTH);
    assert!(
        recording.labelled("generated").iter().all(|check| recording.caller(check).module == 0)
    );
    recording.labelled("a.so").iter().for_each(|check| assert_names_its_plugin(&recording, check));
}

#[test]
fn unwinding_takes_little_of_the_programs_stack() {
    let scenario = Scenario::new();
    let run = scenario.run(scenario.compile(&program("small_stack.c"), &["-Wl,-z,now"]));
    let bytes: usize = run.traced().succeeds().stdout.trim().parse().unwrap();
    assert!(bytes < 2048, "{bytes}");
}
