//! Records loads and stores too, with Valgrind's lackey tool.
//!
//! lackey logs every access. The tracer repeats its records in the same log, so their order among
//! the accesses holds. The log is read from a pipe, and only the accesses to live blocks are kept.
//! The stacks and notes come from the ordinary trace, which the tracer writes to a temporary folder.

mod blocks;
mod log;
mod notes;

use std::ffi::OsString;
use std::io::{BufRead, BufReader, BufWriter, PipeReader};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result};
use tempfile::NamedTempFile;
use tracemalloc_trace::Writer;

use super::child::Child;
use crate::input::native::traces_beside;
use blocks::Mapper;
use log::Line;

/// `configure` gives Valgrind the tracer and its settings. Returns how many accesses were kept.
pub fn record(
    program: &[OsString],
    output: &Path,
    configure: impl FnOnce(&mut Command),
) -> Result<(ExitStatus, u64)> {
    let cannot_write = || format!("cannot write {}", output.display());
    let directory = output.with_file_name(".");
    let result = NamedTempFile::new_in(&directory).with_context(cannot_write)?;
    let raw_directory = tempfile::tempdir_in(&directory).with_context(cannot_write)?;
    let raw_trace = raw_directory.path().join("trace.bin");

    let (log, log_writer) = std::io::pipe()?;
    let log_fd = log_writer.as_raw_fd();
    let mut command = Command::new("valgrind");
    command.args(["--tool=lackey", "--trace-mem=yes", "--basic-counts=no", "--trace-sched=yes"]);
    command
        .args(["--child-silent-after-fork=yes", "--vgdb=no", &format!("--log-fd={log_fd}"), "--"])
        .args(program);
    configure(&mut command);
    command.env("TRACEMALLOC_OUT", raw_trace.to_string_lossy().replace('%', "%%"));
    command.env("TRACEMALLOC_VALGRIND_LOG", "on").env("TRACEMALLOC_CHILDREN", "off");
    let keep_log_open = move || {
        // SAFETY: it only clears the descriptor's close-on-exec flag.
        unsafe { libc::fcntl(log_fd, libc::F_SETFD, 0) };
        Ok(())
    };
    // SAFETY: fcntl is safe after a fork.
    unsafe { command.pre_exec(keep_log_open) };
    let child = Child::spawn(&mut command)
        .context("cannot run valgrind, which --accesses needs; install the valgrind package")?;
    drop(log_writer);

    let (status, converted) = std::thread::scope(|scope| {
        let converter = scope.spawn(|| convert(log, &raw_trace, &result));
        (child.wait(), converter.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    let accesses = converted.with_context(cannot_write)?;
    if output.symlink_metadata().is_ok_and(|old| old.is_file()) {
        let mut old = output.as_os_str().to_owned();
        old.push(".old");
        std::fs::rename(output, old).with_context(cannot_write)?;
    }
    result.persist_noclobber(output).with_context(cannot_write)?;
    Ok((status?, accesses))
}

fn convert(log: PipeReader, raw_trace: &Path, result: &NamedTempFile) -> Result<u64> {
    let mut writer = Writer::new(BufWriter::new(result))?;
    let (mut log, mut text) = (BufReader::with_capacity(1 << 16, log::Patient(log)), Vec::new());
    let (mut mapper, mut trace_id) = (Mapper::default(), None);
    // An exec renames the trace, so it is found by its id each time.
    let find = |id| {
        traces_beside(raw_trace).find(|(_, process)| Some(process.id) == id).map(|found| found.0)
    };
    const NOT_LOADED: &str = "the tracer did not start under Valgrind; check that the program runs with `valgrind --tool=none`";

    while log.read_until(b'\n', &mut text)? > 0 {
        match log::parse(&text) {
            Some(Line::Start(id)) if trace_id.is_none() => {
                trace_id = Some(id);
                notes::copy_process(&find(trace_id).context(NOT_LOADED)?, &mut writer)?;
            }
            Some(line) if trace_id.is_some() => {
                mapper.apply(line).map_or(Ok(()), |event| writer.event(&event))?
            }
            _ => {}
        }
        text.clear();
    }
    notes::copy_rest(&find(trace_id).context(NOT_LOADED)?, writer)?;
    Ok(mapper.accesses)
}
