use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use super::common;
use crate::measures::sizes::Tracker;
use crate::output::{json, text};

/// Count the sizes that the program asks for, and what rounding them costs
#[derive(clap::Args)]
#[command(after_help = "Example:\n  analyze sizes trace.bin --top 30")]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    /// How many exact sizes to list, most frequent first; JSON has them all
    #[arg(long, value_name = "N", default_value_t = 10)]
    top: usize,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args, out: &mut dyn Write) -> anyhow::Result<ExitCode> {
    let trace = common::open(&args.trace)?;
    let mut tracker = Tracker::default();
    trace.for_each(|event| tracker.after(event))?;
    let sizes = tracker.finish(&trace.meta);
    match args.json {
        true => json::write(out, &sizes)?,
        false => text::sizes::write(out, &sizes, args.top)?,
    }
    Ok(ExitCode::SUCCESS)
}
