//! What all commands share, so that the same flag means the same everywhere.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tracemalloc_heaps::parse_size;

use crate::input::Trace;
use crate::output::text::printable;

/// Opens a trace in any format, prints its warnings, and shows progress whenever it is read.
pub fn open(path: &Path) -> anyhow::Result<Trace> {
    let mut trace = Trace::open(path)?;
    for warning in &trace.meta.warnings {
        warn(&format!("{}: {warning}", path.display()));
    }
    let bar = ProgressBar::hidden();
    trace.on_progress(move |fraction| show_progress(&bar, fraction));
    Ok(trace)
}

/// In place of a file, `-` is standard input or output.
pub fn is_dash(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// Reads a size that 0 would make no sense for.
pub fn positive_size(text: &str) -> Result<u64, String> {
    match parse_size(text).map_err(|error| error.to_string())? {
        0 => Err("expected a size above 0".into()),
        bytes => Ok(bytes),
    }
}

pub fn warn(message: &str) {
    // A closed stderr must not stop the results.
    let _ = writeln!(std::io::stderr(), "warning: {}", printable(message));
}

/// Draws only on a terminal, and only once the work has proved long.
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
