//! Runs one worker, and stops it if it hangs or outgrows its memory.

use std::io::{self, Read, Seek};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus};
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result};
use memmap2::MmapRaw;

use super::launch;
use super::library::Library;
use super::plan::Plan;
use super::settings::{Period, System};
use super::shared::{Findings, Orders, Shared, ending};
use crate::replay::Watcher;
use crate::replay::machine::kib_field;
use crate::replay::report::Status;
use crate::words::{bytes, count, duration};

#[derive(Clone, Copy)]
pub struct Limits {
    /// The longest that one call may take.
    pub patience: Duration,
    pub memory: u64,
}

pub struct Finished {
    pub findings: Box<Findings>,
    pub failure: Option<(Status, String)>,
    /// The first line that the allocator or the loader printed.
    pub complaint: Option<String>,
}

/// `None` if `watcher` stopped it.
pub fn run(
    plan: &Plan,
    system: &System,
    limits: Limits,
    watcher: Watcher,
) -> Result<Option<Finished>> {
    let (file, mut log) = (tempfile::tempfile()?, tempfile::tempfile()?);
    // Written, not merely sized, so that a full disk is an error here and no fault in the worker.
    io::copy(&mut io::repeat(0).take(size_of::<Shared>() as u64), &mut &file)?;
    let mapping = MmapRaw::map_raw(&file)?;
    let shared = mapping.as_mut_ptr().cast::<Shared>();
    // SAFETY: the mapping is large enough and aligned, any bytes are valid, and no worker runs yet.
    let heartbeat = unsafe {
        (*shared).orders = orders(plan, system);
        &(*shared).heartbeat
    };
    let mut command = launch::command(system, &file)?;
    command
        .stdin(plan.script.file().try_clone()?)
        .stdout(log.try_clone()?)
        .stderr(log.try_clone()?);
    let mut child = command.spawn().context("cannot start a replay worker")?;
    let stopped = watch(&mut child, || heartbeat.load(Ordering::Relaxed), limits, watcher);
    if !matches!(stopped, Ok(None)) || watcher.is_stopped() {
        _ = child.kill();
    }
    let (status, stopped) = (child.wait()?, stopped?);
    // SAFETY: as above, and the worker is gone.
    let findings = Box::new(unsafe { (*shared).findings });
    if watcher.is_stopped() && findings.ending != ending::FINISHED {
        return Ok(None);
    }
    let failure = stopped.or_else(|| failure(&findings, status)).map(|(status, cause)| {
        let (at, all) = (findings.operations.saturating_add(1), plan.script.totals.operations);
        match status {
            Status::Unavailable => (status, cause),
            _ => {
                (status, format!("{cause}, at operation {} of {}", count(at.min(all)), count(all)))
            }
        }
    });
    let mut printed = Vec::new();
    log.rewind().and_then(|()| log.take(400).read_to_end(&mut printed))?;
    let printed = String::from_utf8_lossy(&printed);
    let complaint = printed.lines().map(str::trim).find(|line| !line.is_empty()).map(Into::into);
    Ok(Some(Finished { findings, failure, complaint }))
}

fn orders(plan: &Plan, system: &System) -> Orders {
    let (trim_nanos, trim_bytes) = Period::split(system.trim);
    let totals = plan.script.totals;
    let ample = totals.peak_live.saturating_mul(16).saturating_add(1 << 30);
    Orders {
        calls: plan.script.len(),
        slots: totals.slots as u64,
        lanes: totals.lanes as u64,
        pool_bytes: if totals.has_pool { ample.min(1 << 40) } else { 0 },
        trim_nanos: trim_nanos.unwrap_or(0),
        trim_bytes: trim_bytes.unwrap_or(0),
        is_glibc: (system.library == Library::Glibc).into(),
    }
}

/// Waits until the worker has ended, or returns why it has to be stopped.
fn watch(
    child: &mut Child,
    heartbeat: impl Fn() -> u64,
    limits: Limits,
    watcher: Watcher,
) -> Result<Option<(Status, String)>> {
    let process = std::path::PathBuf::from(format!("/proc/{}", child.id()));
    // Should the machine run out after all, the kernel is to pick the worker.
    _ = std::fs::write(process.join("oom_score_adj"), "1000");
    let (mut last_beat, mut nap) = (0, Duration::from_micros(500));
    // Summed from the sleeps and not read from a clock, so that time spent suspended does not count
    // as a hang.
    let mut silence = Duration::ZERO;
    while child.try_wait()?.is_none() && !watcher.is_stopped() {
        std::thread::sleep(nap);
        let beat = heartbeat();
        let alive = std::mem::replace(&mut last_beat, beat) != beat;
        silence = if alive { Duration::ZERO } else { silence + nap };
        nap = (nap * 2).min(Duration::from_millis(10));
        if silence > limits.patience {
            let waited = duration(limits.patience.as_nanos() as u64);
            return Ok(Some((Status::Hung, format!("no progress for {waited}"))));
        }
        let status = std::fs::read(process.join("status")).unwrap_or_default();
        if kib_field(&status, "RssAnon").is_some_and(|resident| resident > limits.memory) {
            let cause = format!("stopped at the limit of {}", bytes(limits.memory));
            return Ok(Some((Status::OutOfMemory, cause)));
        }
    }
    Ok(None)
}

fn failure(findings: &Findings, status: ExitStatus) -> Option<(Status, String)> {
    Some(match (findings.ending, status.signal()) {
        (ending::FINISHED, _) => return None,
        (ending::NO_MEMORY, _) => {
            (Status::OutOfMemory, format!("a request for {} failed", bytes(findings.detail)))
        }
        (ending::NOT_PRELOADED, _) => {
            (Status::Unavailable, "the library does not load, or has no malloc".into())
        }
        (ending::REFUSED, _) => {
            let error = io::Error::from_raw_os_error(findings.detail as i32);
            let is_memory = error.kind() == io::ErrorKind::OutOfMemory;
            let status = if is_memory { Status::OutOfMemory } else { Status::Crashed };
            (
                status,
                format!("the replay process could not get memory, a thread or a file: {error}"),
            )
        }
        (_, Some(libc::SIGKILL)) => {
            (Status::OutOfMemory, "killed, most likely by the kernel for its memory".into())
        }
        _ => (Status::Crashed, status.to_string()),
    })
}
