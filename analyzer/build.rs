//! Builds the tracer, the trimming library and the virtual clock for the binary to carry, since
//! `cargo install` installs no shared library. Each one's variable below names a ready one instead,
//! by its absolute path.

use std::env::var_os;
use std::path::PathBuf;
use std::process::Command;

fn main() {
    let tracer_sources = ["census/src", "glibc/src", "trace/src", "heaps/src"];
    carry("CARRIED_LIBRARY", "preload", "libtracemalloc.so", &tracer_sources);
    carry("CARRIED_TRIM_LIBRARY", "trim", "libtracemalloc_trim.so", &[]);
    carry("CARRIED_CLOCK_LIBRARY", "clock", "libtracemalloc_clock.so", &[]);
}

fn carry(variable: &str, package: &str, file: &str, other_sources: &[&str]) {
    println!("cargo::rerun-if-env-changed={variable}");
    let library = var_os(variable).map(PathBuf::from).unwrap_or_else(|| {
        for source in ["Cargo.toml", package].iter().chain(other_sources) {
            println!("cargo::rerun-if-changed=../{source}");
        }
        build(package, file)
    });
    println!("cargo::rustc-env={variable}={}", library.display());
}

fn build(package: &str, file: &str) -> PathBuf {
    let variable = |name| var_os(name).unwrap_or_else(|| panic!("cargo did not set {name}"));
    let directory = PathBuf::from(variable("OUT_DIR")).join("tracer");
    let status = Command::new(variable("CARGO"))
        .args(["build", "--release", "--quiet", "--manifest-path"])
        .arg(format!("../{package}/Cargo.toml"))
        .args(["--target".into(), variable("TARGET")])
        .env("CARGO_TARGET_DIR", &directory)
        .env("CARGO_BUILD_BUILD_DIR", &directory)
        // Under clippy, this would lint the library once more.
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()
        .expect("cannot run cargo");
    assert!(status.success(), "cannot build {file}");
    directory.join(variable("TARGET")).join("release").join(file)
}
