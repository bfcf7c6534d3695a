use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use serde::Serialize;

use super::common;
use super::naming::NamingArgs;
use crate::answer::family::{self, Family};
use crate::answer::frag::{self, Frag};
use crate::measures::moments::{MOMENT_HELP, Moment};
use crate::output::{json, text};
use crate::symbols::Symbols;

/// Show how much of the heap is wasted, which code causes it, and what to try
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze frag trace.bin
  analyze frag trace.bin --at 90s    # diagnose the heap as it was after 90 seconds")]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    #[arg(long, value_name = "MOMENT", help = format!("Diagnose this moment: {MOMENT_HELP}"))]
    at: Option<Moment>,
    /// How many pinning sites to show [default: 5, or all with --json]
    #[arg(long, value_name = "N")]
    top: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    naming: NamingArgs,
}

const DEFAULT_TOP: usize = 5;

#[derive(Serialize)]
struct Output<'a> {
    #[serde(flatten)]
    frag: &'a Frag,
    other_traces: &'a Family,
}

pub fn run(args: Args, out: &mut dyn Write) -> anyhow::Result<ExitCode> {
    let trace = common::open(&args.trace)?;
    let symbols = Symbols::new(&trace.meta.stacks, &args.naming.options());
    let mut frag = frag::measure(&trace, args.at.as_ref(), &symbols)?;
    let top = common::rows_to_show(args.top, args.json, DEFAULT_TOP);
    let pinning_sites = frag.focus.iter_mut().flat_map(|focus| &mut focus.pinning_sites);
    pinning_sites.for_each(|sites| sites.truncate(top));
    let family = family::survey(&trace, frag.summary.peak_heap_bytes.unwrap_or(u64::MAX));
    match args.json {
        true => json::write(out, &Output { frag: &frag, other_traces: &family })?,
        false => text::frag::write(out, &frag, &family, top)?,
    }
    Ok(ExitCode::SUCCESS)
}
