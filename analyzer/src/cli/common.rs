//! What all commands share, so that the same flag means the same everywhere.

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::anyhow;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tracemalloc_heaps::parse_size;

use crate::answer::check::Baseline;
use crate::input::Trace;
use crate::input::native::{open_current, traces_beside};
use crate::words::{parse_time, printable};

/// Opens a trace in any format, prints its warnings, and shows progress whenever it is read.
///
/// A trace that was recorded with `--sample` is refused.
pub fn open(path: &Path) -> anyhow::Result<Trace> {
    open_any(path)?.whole()
}

/// Like [`open`], but also accepts a sampled trace.
pub(crate) fn open_any(path: &Path) -> anyhow::Result<Trace> {
    let path = if is_dash(path) && !path.exists() { Path::new("/dev/stdin") } else { path };
    let mut trace = open_current(path).map_err(|error| {
        match path.is_file() && Baseline::read(path).is_ok() {
            true => anyhow!(
                "cannot read {}: it is a summary for `analyze check --baseline`; name a trace",
                path.display()
            ),
            false => error,
        }
    })?;
    for warning in trace.meta.warnings_to_show() {
        warn(&format!("{}: {warning}", path.display()));
    }
    if std::io::stderr().is_terminal() {
        let bar = ProgressBar::hidden();
        trace.on_progress(move |fraction| show_progress(&bar, fraction));
    }
    Ok(trace)
}

/// Replaces each directory in `paths` with the traces of its latest run.
pub(super) fn trace_files(paths: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let mut traces: Vec<_> = traces_beside(&path.join("any")).collect();
        // A directory often holds an earlier run too, and a copy that has names stored in it.
        let latest =
            traces.iter().max_by_key(|(path, it)| (it.started, modified(path))).map(|it| it.1.run);
        let latest = latest.ok_or_else(|| {
            anyhow!(
                "cannot read {}: it is a directory without a trace; name a trace file",
                path.display()
            )
        })?;
        let all = traces.len();
        traces.retain(|(_, process)| process.run == latest);
        if traces.len() < all {
            warn(&format!(
                "{} holds traces of several runs; only the latest is read",
                path.display()
            ));
        }
        traces.sort_by(|one, other| (one.1.id, &one.0).cmp(&(other.1.id, &other.0)));
        traces.dedup_by_key(|(_, process)| process.id);
        files.extend(traces.into_iter().map(|(path, _)| path));
    }
    Ok(files)
}

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().and_then(|file| file.modified()).ok()
}

/// In place of a file, `-` is standard input or output.
pub fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Parses a size above 0.
pub fn positive_size(text: &str) -> Result<u64, String> {
    match parse_size(text).map_err(|error| error.to_string())? {
        0 => Err("expected a size above 0".into()),
        bytes => Ok(bytes),
    }
}

pub(super) fn positive_time(text: &str) -> Result<Duration, &'static str> {
    let nanos = parse_time(text).filter(|&nanos| nanos > 0);
    nanos.map(Duration::from_nanos).ok_or("expected a time above 0, such as 90s or 500ms")
}

pub(super) fn directory(path: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(path))
        .filter(|path| path.is_dir())
        .ok_or("there is no such directory; check its name")
}

pub fn warn(message: &str) {
    // A closed stderr must not stop the results.
    let _ = writeln!(std::io::stderr(), "warning: {}", printable(message));
}

/// Reports progress on stderr, since stdout may belong to the recorded program.
pub(super) fn say(message: &str) {
    let _ = writeln!(std::io::stderr(), "tracemalloc: {}", printable(message));
}

/// Warns of each flag that was given although it has no effect `when`. This is not an error,
/// because a script may pass the same flags to every call.
pub fn warn_of_unused(flags: &[(&str, bool)], when: &str) {
    for (flag, _) in flags.iter().filter(|(_, is_given)| *is_given) {
        warn(&format!("{flag} has no effect {when}"));
    }
}

/// How many rows to give: `--top`, or else `usual` on the screen and all in JSON.
pub(super) fn rows_to_show(top: Option<usize>, json: bool, usual: usize) -> usize {
    top.unwrap_or(if json { usize::MAX } else { usual })
}

/// Draws the bar only after reading has taken a noticeable time.
fn show_progress(bar: &ProgressBar, fraction: f64) {
    const STEPS: u64 = 1000;
    const PATIENCE: Duration = Duration::from_millis(400);
    if fraction >= 1.0 {
        bar.finish_and_clear();
        bar.set_draw_target(ProgressDrawTarget::hidden());
        bar.reset();
        return;
    }
    if bar.is_hidden() && bar.elapsed() > PATIENCE {
        let template = "reading {bar:40} {percent:>3}%, {eta} left";
        bar.set_style(ProgressStyle::with_template(template).expect("the template is valid"));
        bar.set_length(STEPS);
        bar.set_draw_target(ProgressDrawTarget::stderr());
    }
    bar.set_position((fraction * STEPS as f64) as u64);
}
