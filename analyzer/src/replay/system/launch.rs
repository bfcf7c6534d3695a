//! The command that starts a worker.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use anyhow::{Context, Result};

use super::library::Library;
use super::settings::System;
use super::shared::{COMMAND, DESCRIPTOR_VARIABLE};

/// Lets glibc keep the stacks of all lanes, so that it never allocates for a thread again.
const STACK_CACHE: &str = "glibc.pthread.stack_cache_size=1073741824";

static CLOCK: &[u8] = include_bytes!(env!("CARRIED_CLOCK_LIBRARY"));

pub fn command(system: &System, shared: &File) -> Result<Command> {
    // This name still works after the program has been replaced on disk.
    let mut command = Command::new("/proc/self/exe");
    command.arg0("analyze").arg(COMMAND.to_str()?);
    if !matches!(system.library, Library::Own(_)) {
        command.env_clear().envs(std::env::vars_os().filter(|(name, _)| name == "LD_LIBRARY_PATH"));
    }
    command.envs(system.variables.iter().cloned());
    let tunables = system.variables.iter().filter(|variable| variable.0 == "GLIBC_TUNABLES");
    let tunables: Vec<&str> = tunables.map(|it| it.1.as_str()).chain([STACK_CACHE]).collect();
    command.env("GLIBC_TUNABLES", tunables.join(":"));
    command.env(DESCRIPTOR_VARIABLE.to_str()?, shared.as_raw_fd().to_string());

    let (mut preloads, mut inherited) = (Vec::new(), Vec::new());
    let mut inherit = |file: File| {
        let name = format!("/proc/self/fd/{}", file.as_raw_fd());
        inherited.push(file);
        name
    };
    if let Some(path) = system.path() {
        // The loader would take these for the separators of a list.
        preloads.push(match path.to_str().filter(|path| !path.contains([' ', ':', '$'])) {
            Some(path) => path.into(),
            None => inherit(File::open(path)?),
        });
    }
    // The clock comes after the allocator, because jemalloc looks for `pthread_create` only in
    // later libraries.
    preloads.push(inherit(clock().context("cannot unpack the virtual clock")?));
    command.env("LD_PRELOAD", preloads.join(":"));
    let shared = shared.as_raw_fd();
    // SAFETY: the closure makes only system calls, which are safe between fork and exec.
    unsafe {
        command.pre_exec(move || {
            for descriptor in inherited.iter().map(File::as_raw_fd).chain([shared]) {
                libc::fcntl(descriptor, libc::F_SETFD, 0);
            }
            libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
            // Ctrl-C reaches the whole process group, but only the parent decides whether to stop a
            // worker.
            libc::signal(libc::SIGINT, libc::SIG_IGN);
            libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
            // Allocators seed their random choices with addresses. A container may refuse this.
            libc::personality((libc::personality(0xffff_ffff) | libc::ADDR_NO_RANDOMIZE) as _);
            Ok(())
        })
    };
    Ok(command)
}

/// A file in memory, which loads even where the temporary directory allows no code.
fn clock() -> io::Result<File> {
    // SAFETY: the name is a C string, and the new descriptor has no other owner.
    let mut file = unsafe {
        match libc::memfd_create(c"clock".as_ptr(), libc::MFD_CLOEXEC) {
            -1 => tempfile::tempfile()?,
            descriptor => File::from_raw_fd(descriptor),
        }
    };
    file.write_all(CLOCK)?;
    Ok(file)
}
