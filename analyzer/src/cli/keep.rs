use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use tracemalloc_heaps::parse_size;

use super::common::{directory, warn};
use crate::record::child::Attendant;
use crate::record::keep::{Keeping, SMALLEST_SIZE, Scope};
use crate::record::watch::Watch;

/// Keep the traces that are being recorded in a directory small, as `record --keep` does
///
/// Use it for a service whose unit sets LD_PRELOAD. It runs until it is killed, which is safe at
/// any time, and it can be started again.
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  analyze keep 256M .    # for every trace that is being recorded in this directory")]
pub struct Args {
    /// How much of each trace's latest events to keep, such as 256M
    #[arg(value_parser = size)]
    size: u64,
    /// Where the traces are written
    #[arg(default_value = ".", value_parser = directory)]
    directory: PathBuf,
}

pub(super) fn size(text: &str) -> Result<u64, String> {
    match parse_size(text).map_err(|error| error.to_string())? {
        ..SMALLEST_SIZE => Err("expected at least 16K".into()),
        bytes => Ok(bytes),
    }
}

pub fn run(args: Args, _: &mut dyn Write) -> Result<ExitCode> {
    /// Every process descends from process 0.
    const EVERY_PROCESS: u32 = 0;
    let _keeping = Keeping::start(&args.directory, args.size, Scope::Running, warn);
    let mut watch = Watch::new(&args.directory.join("any"), EVERY_PROCESS);
    loop {
        std::thread::sleep(watch.tick());
    }
}
