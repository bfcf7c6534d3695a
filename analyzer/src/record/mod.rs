//! Runs a program under the tracer.

pub mod accesses;
pub mod child;
pub(crate) mod files;
pub(crate) mod keep;
pub mod library;
pub mod outcome;
pub(crate) mod perf_maps;
pub(crate) mod proc_status;
pub mod program;
pub(crate) mod rerun;
pub(crate) mod signals;
pub(crate) mod steering;
pub(crate) mod watch;

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;

/// Makes `command` the first process of a run, with the tracer ahead of any other preloaded library.
pub fn preload(command: &mut Command, library: &Path) {
    let mut libraries = OsString::from(library);
    if let Some(others) = std::env::var_os("LD_PRELOAD").filter(|others| !others.is_empty()) {
        libraries.push(":");
        libraries.push(others);
    }
    command.env("LD_PRELOAD", libraries).env_remove("TRACEMALLOC_RUN");
}
