use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use super::common;
use super::view::PoolArgs;
use crate::measures::lifetimes;
use crate::output::{json, text};

/// Show how long blocks live: in time, in bytes allocated and in operations
#[derive(clap::Args)]
#[command(after_help = "Example:\n  analyze lifetimes trace.bin")]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    #[command(flatten)]
    pool: PoolArgs,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args, out: &mut dyn Write) -> anyhow::Result<ExitCode> {
    let lifetimes = lifetimes::measure(&args.pool.apply(common::open(&args.trace)?)?)?;
    match args.json {
        true => json::write(out, &lifetimes)?,
        false => text::lifetimes::write(out, &lifetimes)?,
    }
    Ok(ExitCode::SUCCESS)
}
