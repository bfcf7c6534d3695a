//! Builds the tracer for the binary to carry, since `cargo install` installs no shared library.
//! `CARRIED_LIBRARY` names a ready one instead, by its absolute path.

use std::env::var_os;
use std::path::PathBuf;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-env-changed=CARRIED_LIBRARY");
    let library = var_os("CARRIED_LIBRARY").map_or_else(build_tracer, PathBuf::from);
    println!("cargo::rustc-env=CARRIED_LIBRARY={}", library.display());
}

fn build_tracer() -> PathBuf {
    for source in ["Cargo.toml", "preload", "trace/src", "heaps/src"] {
        println!("cargo::rerun-if-changed=../{source}");
    }
    let variable = |name| var_os(name).unwrap_or_else(|| panic!("cargo did not set {name}"));
    let directory = PathBuf::from(variable("OUT_DIR")).join("tracer");
    let status = Command::new(variable("CARGO"))
        .args(["build", "--release", "--quiet", "--manifest-path", "../preload/Cargo.toml"])
        .args(["--target".into(), variable("TARGET")])
        .env("CARGO_TARGET_DIR", &directory)
        .env("CARGO_BUILD_BUILD_DIR", &directory)
        // Under clippy, this would lint the tracer once more.
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .status()
        .expect("cannot run cargo");
    assert!(status.success(), "cannot build libtracemalloc.so");
    directory.join(variable("TARGET")).join("release/libtracemalloc.so")
}
