use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use super::common;
use crate::measures::sizes;
use crate::output::{json, text};

/// Count the sizes that the program asks for, and what rounding them costs
#[derive(clap::Args)]
#[command(after_help = "Example:\n  analyze sizes trace.bin --top 30")]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    /// How many of the most frequent exact sizes to show [default: 10, or all with --json]
    #[arg(long, value_name = "N")]
    top: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

const DEFAULT_TOP: usize = 10;

pub fn run(args: Args, out: &mut dyn Write) -> anyhow::Result<ExitCode> {
    let mut sizes = sizes::measure(&common::open(&args.trace)?)?;
    let top = common::rows_to_show(args.top, args.json, DEFAULT_TOP);
    if args.json {
        sizes.keep_most_frequent(top);
        json::write(out, &sizes)?;
    } else {
        text::sizes::write(out, &sizes, top)?;
    }
    Ok(ExitCode::SUCCESS)
}
