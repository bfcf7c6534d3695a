//! Stores the names of generated code in a run's traces, since a perf map does not last.

use std::path::Path;

use anyhow::{Context, Result};

use crate::input::native::{has_head, is_same_run, peek, traces_beside};
use crate::input::{Ending, Trace};
use crate::symbols::generated::map;
use crate::symbols::store::{Names, is_locked};
use crate::symbols::{Options, Symbols};

/// Stores the names in `first` and the other traces of its run. Call it as soon as the run has
/// ended.
pub(crate) fn keep_for_run(first: &Path, warn: fn(&str)) {
    let Ok(own) = peek(first) else { return };
    let run = traces_beside(first).filter(|(_, it)| it.id == own.id || is_same_run(&own, it));
    for (path, process) in run.filter(|(_, process)| map::path(process.pid).exists()) {
        let is_alive = Path::new("/proc").join(process.pid.to_string()).exists();
        if !is_locked(&path) && !has_head(&path) {
            let kept = Trace::open_any(&path).and_then(|trace| match trace.meta.ending {
                Ending::Unfinished if is_alive => Ok(()),
                _ => keep(trace, None),
            });
            kept.unwrap_or_else(|error| warn(&format!("{error:#}")));
        }
    }
}

/// Stores the names in a trace that was made by attaching to process `pid`.
pub(crate) fn keep_for_attached(path: &Path, pid: u32) -> Result<()> {
    match start_of(pid).filter(|_| map::path(pid.into()).exists()) {
        Some(since) => keep(Trace::open_any(path)?, Some(since)),
        None => Ok(()),
    }
}

/// When a living process started, in seconds of Unix time.
fn start_of(pid: u32) -> Option<u64> {
    const TICKS_PER_SECOND: u64 = 100;
    let read = |path: &str| std::fs::read_to_string(path).ok();
    let (system, process) = (read("/proc/stat")?, read(&format!("/proc/{pid}/stat"))?);
    let boot: u64 = system.lines().find_map(|line| line.strip_prefix("btime "))?.parse().ok()?;
    let ticks: u64 = process.rsplit_once(") ")?.1.split(' ').nth(19)?.parse().ok()?;
    Some(boot + ticks / TICKS_PER_SECOND)
}

/// Stores the names in a trace that has just been written. `since` is when its process started, if
/// that was before the recording.
fn keep(mut trace: Trace, since: Option<u64>) -> Result<()> {
    if let Some(life) = &mut trace.meta.stacks.setting.life {
        // Accept a perf map written after the last event: no other process has had this id since.
        (life.from, life.until) = (since.unwrap_or(life.from), u64::MAX);
    }
    let names = Names::of_generated_code(&Symbols::new(&trace.meta.stacks, &Options::default()));
    let stored = names.map_or(Ok(()), |names| names.store(&trace.path, &trace.path));
    stored.with_context(|| {
        format!("cannot store the names of generated code in {}", trace.path.display())
    })
}
