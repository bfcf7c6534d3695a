//! Lets an end-to-end test read as a scenario: build a program, run it traced, ask `analyze`.

mod run;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use serde_json::Value;
use tracemalloc::Event;
use tracemalloc::input::Trace;

pub use run::{Finished, Run, Running};

/// A small program in which each key of `sites` has its own winner.
pub const KEYS: &str = "tests/programs/sites/keys.c";

/// A path in the repository.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name(path)
}

/// The release build, brought up to date once, since that is what users run.
/// `TEST_BINARIES` names a directory with another `analyze` and `libtracemalloc.so` to test.
static RELEASE: LazyLock<PathBuf> = LazyLock::new(|| {
    if let Some(directory) = std::env::var_os("TEST_BINARIES") {
        return directory.into();
    }
    Run::new(env!("CARGO"), &source("Cargo.toml").with_file_name(""))
        .args(["build", "--release", "--quiet"])
        .time_limit(1800)
        .succeeds();
    let test_binary = std::env::current_exe().unwrap();
    test_binary.ancestors().nth(3).unwrap().join("release")
});

pub fn analyze_path() -> PathBuf {
    RELEASE.join("analyze")
}

pub fn library_path() -> PathBuf {
    RELEASE.join("libtracemalloc.so")
}

/// The name of this system's mimalloc.
pub fn mimalloc() -> &'static str {
    let loads = |library: &&str| {
        Scenario::new().run("true").env("LD_PRELOAD", library).succeeds().stderr.is_empty()
    };
    ["libmimalloc.so.2", "libmimalloc.so.3"].into_iter().find(loads).expect("no mimalloc")
}

/// The minor number of this system's glibc.
pub fn glibc_minor() -> u32 {
    let printed = Scenario::new().run("getconf").arg("GNU_LIBC_VERSION").succeeds().stdout;
    printed.trim().split('.').nth(1).unwrap().parse().unwrap()
}

/// Whether `cases/aligned.c` wastes memory here. Newer versions of glibc reuse its holes.
pub fn aligned_case_wastes() -> bool {
    glibc_minor() <= 36
}

/// Says that the calling test cannot run here, or fails it if `CI` is set.
#[track_caller]
pub fn skip(reason: &str) {
    let thread = std::thread::current();
    let test = thread.name().unwrap_or("a test");
    assert!(std::env::var_os("CI").is_none(), "{test} must run in CI, but {reason}");
    // The harness would hide what `eprintln!` prints in a test that passes.
    std::io::stderr().write_all(format!("SKIPPED {test}: {reason}\n").as_bytes()).unwrap();
}

/// A fresh directory in which programs are built, run and analyzed.
pub struct Scenario {
    directory: tempfile::TempDir,
}

impl Default for Scenario {
    fn default() -> Self {
        Scenario::new()
    }
}

impl Scenario {
    pub fn new() -> Scenario {
        Scenario { directory: tempfile::tempdir().unwrap() }
    }

    /// A scenario in which the program built from `path` has left `trace.bin`.
    pub fn recorded(path: &str) -> Scenario {
        let scenario = Scenario::new();
        scenario.run(scenario.compile(path, &[])).traced().succeeds();
        scenario
    }

    /// A scenario with `bin/analyze` and nothing beside it, as `cargo install` leaves it.
    pub fn with_lone_analyze() -> Scenario {
        let scenario = Scenario::new();
        // Copied by another process: a descriptor of ours could leak into another test's child.
        scenario.run("install").arg("-D").arg(analyze_path()).arg("bin/analyze").succeeds();
        scenario
    }

    pub fn dir(&self) -> &Path {
        self.directory.path()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    /// The names of the files here that start with `prefix`, sorted.
    pub fn files(&self, prefix: &str) -> Vec<String> {
        let names = self
            .dir()
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap());
        let mut names: Vec<String> = names.filter(|name| name.starts_with(prefix)).collect();
        names.sort();
        names
    }

    /// Builds a C, C++ or Rust file of the repository into a program named after it.
    pub fn compile(&self, path: &str, flags: &[&str]) -> PathBuf {
        self.compile_as(Path::new(path).file_stem().unwrap().to_str().unwrap(), path, flags)
    }

    pub fn compile_as(&self, name: &str, path: &str, flags: &[&str]) -> PathBuf {
        let compiler = match path.rsplit('.').next() {
            Some("rs") => self.run("rustc").args(["--edition=2024", "-O", "-g"]),
            Some("cpp") => self.run("g++").args(["-O2", "-g", "-pthread"]),
            _ => self.run("gcc").args(["-O2", "-g", "-pthread"]),
        };
        compiler.arg(source(path)).args(["-o", name]).args(flags).succeeds();
        self.path(name)
    }

    pub fn run(&self, program: impl AsRef<std::ffi::OsStr>) -> Run {
        Run::new(program, self.dir())
    }

    pub fn analyze(&self, args: &[&str]) -> Run {
        self.run(analyze_path()).args(args)
    }

    /// What `analyze ARGS --json` prints.
    pub fn json(&self, args: &[&str]) -> Value {
        serde_json::from_str(&self.analyze(args).arg("--json").succeeds().stdout).unwrap()
    }

    pub fn trace(&self, name: &str) -> Trace {
        Trace::open(&self.path(name)).unwrap()
    }

    pub fn events(&self, name: &str) -> Vec<Event> {
        let mut events = Vec::new();
        self.trace(name).for_each(|event| events.push(*event)).unwrap();
        events
    }
}
