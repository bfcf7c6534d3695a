//! `analyze record --pid`.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::common::{say, warn};
use super::destination::{require_trace_destination, save_trace};
use crate::input::Trace;
use crate::record::{library, perf_maps};
use crate::snapshot::HeldSignals;
use crate::snapshot::attach::{Attached, Settings};
use crate::symbols::store::Names;
use crate::symbols::{Options, Symbols};
use crate::words::{bytes, duration};

/// Records until a signal, the end of `time` or the end of the process.
pub(super) fn record(
    pid: u32,
    settings: Settings,
    time: Option<Duration>,
    output: &Path,
) -> Result<()> {
    require_trace_destination(output)?;
    let (library, root) = (library::find()?, other_root(pid));
    let directory =
        tempfile::Builder::new().prefix(".attached").tempdir_in(output.with_file_name("."))?;
    // Ctrl-Z ends the recording too, since the trace would pile up in memory.
    let endings = HeldSignals::new();
    let mut attached = Attached::to(pid, &library, settings, directory)
        .with_context(|| format!("cannot attach to process {pid}"))?;
    let stopped = attached.snapshot.stopped_for.unwrap_or_default().as_nanos() as u64;
    say(&format!(
        "recording process {pid}, which was stopped for {}; Ctrl-C ends it",
        duration(stopped)
    ));
    attached.snapshot.warnings.iter().for_each(|warning| warn(warning));

    let started = Instant::now();
    let mut follow = || -> Result<()> {
        while let Some(left) = time.unwrap_or(Duration::MAX).checked_sub(started.elapsed())
            && !endings.take(left.min(Duration::from_millis(50)))
            && attached.follow()?
        {}
        Ok(())
    };
    let followed = follow();
    if let Err(error) = attached.detach() {
        warn(&format!(
            "cannot detach cleanly: {error:#}; the tracer stops by itself when analyze ends"
        ));
    }
    // An impatient second Ctrl-C must not cost the trace.
    while endings.take(Duration::ZERO) {}
    drop(endings);
    followed?;
    let size = save_trace(output, |file| attached.write(file))?;
    let stored = match root {
        Some(root) => store_names(output, &root),
        None => perf_maps::keep_for_attached(output, pid),
    };
    if let Err(error) = stored {
        warn(&format!("cannot store the names of its functions: {error:#}"));
    }
    say(&format!("wrote {} ({})", output.display(), bytes(size)));
    Ok(())
}

/// The process's root directory, if it sees other files than we do.
fn other_root(pid: u32) -> Option<File> {
    let view = |process: &str| {
        let root = std::fs::metadata(format!("/proc/{process}/root")).ok()?;
        Some((root.dev(), root.ino(), std::fs::read_link(format!("/proc/{process}/ns/mnt")).ok()?))
    };
    (view(&pid.to_string())? != view("self")?)
        .then(|| File::open(format!("/proc/{pid}/root")).ok())?
}

/// A container's files may be gone by the time the trace is read.
fn store_names(path: &Path, root: &File) -> Result<()> {
    let trace = Trace::open(path)?;
    let sysroot = Some(format!("/proc/self/fd/{}", root.as_raw_fd()).into());
    let symbols = Symbols::new(&trace.meta.stacks, &Options { sysroot, ..Options::default() });
    Names::resolve(&symbols).store(path, path)
}
