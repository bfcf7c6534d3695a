//! Runs a program under a time limit.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

/// How the variables begin that would change a test's result if it inherited them.
const SETTINGS: [&str; 6] =
    ["DEBUGINFOD_", "TRACEMALLOC_", "MALLOC_", "GLIBC_TUNABLES", "TCMALLOC_", "MIMALLOC_"];

#[must_use]
pub struct Run {
    command: Command,
    time_limit: Duration,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

/// A started program. Dropping it kills its process group.
pub struct Running {
    child: Child,
    outputs: [File; 2],
    deadline: Instant,
    description: String,
    reaped: bool,
}

impl Run {
    pub fn new(program: impl AsRef<OsStr>, directory: &Path) -> Run {
        let mut command = Command::new(program);
        command.current_dir(directory).stdin(Stdio::null()).process_group(0);
        // Cargo points this at its build directories, which no user's program would search.
        command.env_remove("LD_LIBRARY_PATH");
        for (name, _) in std::env::vars_os() {
            if SETTINGS.iter().any(|prefix| name.as_bytes().starts_with(prefix.as_bytes())) {
                command.env_remove(name);
            }
        }
        // SAFETY: `signal` is safe after a fork.
        unsafe { command.pre_exec(heed_signals) };
        Run { command, time_limit: Duration::from_secs(180) }
    }

    pub fn arg(self, arg: impl AsRef<OsStr>) -> Run {
        self.args([arg])
    }

    pub fn args(mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Run {
        self.command.args(args);
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Run {
        self.command.env(name, value);
        self
    }

    pub fn traced(self) -> Run {
        self.env("LD_PRELOAD", crate::library_path())
    }

    pub fn time_limit(self, seconds: u64) -> Run {
        Run { time_limit: Duration::from_secs(seconds), ..self }
    }

    pub fn start(mut self) -> Running {
        let outputs = [(); 2].map(|()| tempfile::tempfile().unwrap());
        self.command
            .stdout(outputs[0].try_clone().unwrap())
            .stderr(outputs[1].try_clone().unwrap());
        let description = format!("{:?}", self.command);
        let child = self.command.spawn().unwrap_or_else(|error| panic!("{description}: {error}"));
        let deadline = Instant::now() + self.time_limit;
        Running { child, outputs, deadline, description, reaped: false }
    }

    pub fn finish(self) -> Finished {
        self.start().finish()
    }

    #[track_caller]
    pub fn succeeds(self) -> Finished {
        self.exits_with(0)
    }

    #[track_caller]
    pub fn exits_with(self, code: i32) -> Finished {
        let description = format!("{:?}", self.command);
        let finished = self.finish();
        let Finished { status, stdout, stderr } = &finished;
        assert!(status.code() == Some(code), "{description}: {status}\n{stdout}\n{stderr}");
        finished
    }
}

impl Running {
    pub fn signal(&self, signal: i32) {
        assert!(!self.reaped, "it has finished: {}", self.description);
        // SAFETY: kill touches no memory, and the child is not yet reaped, so the id is still its own.
        unsafe { libc::kill(self.child.id() as i32, signal) };
    }

    /// Waits until the program has printed `text`.
    pub fn wait_for(&self, text: &str) {
        while !contents(&self.outputs[0]).contains(text) {
            self.pause();
        }
    }

    pub fn finish(&mut self) -> Finished {
        loop {
            if let Some(status) = self.child.try_wait().unwrap() {
                self.reaped = true;
                let [stdout, stderr] = self.outputs.each_ref().map(contents);
                return Finished { status, stdout, stderr };
            }
            self.pause();
        }
    }

    fn pause(&self) {
        assert!(
            Instant::now() < self.deadline,
            "out of time: {}\n{}",
            self.description,
            contents(&self.outputs[1])
        );
        std::thread::sleep(Duration::from_millis(3));
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) {
            // SAFETY: kill touches no memory, and the group is the one that the living child leads.
            unsafe { libc::kill(-(self.child.id() as i32), libc::SIGKILL) };
            let _ = self.child.wait();
        }
    }
}

/// A shell starts its background jobs with some signals ignored, and children inherit that.
fn heed_signals() -> std::io::Result<()> {
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGQUIT] {
        // SAFETY: no handler is installed.
        unsafe { libc::signal(signal, libc::SIG_DFL) };
    }
    Ok(())
}

fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}
