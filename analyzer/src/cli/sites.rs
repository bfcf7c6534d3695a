use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use super::common;
use super::naming::NamingArgs;
use super::selection::SelectionArgs;
use crate::measures::sites::Key;
use crate::output::{json, text};
use crate::symbols::Symbols;

/// Rank the code that allocates: by the bytes it pins, holds, leaks or churns through
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    /// What to rank by [default: pinned, or live if the trace cannot tell that]
    #[arg(long, value_name = "KEY")]
    by: Option<Key>,
    /// How many sites to show [default: 10, or all with --json]
    #[arg(long, value_name = "N")]
    top: Option<usize>,
    /// Show the full stacks that lead to each site
    #[arg(long)]
    stacks: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    naming: NamingArgs,
    #[command(flatten)]
    selection: SelectionArgs,
}

const EXAMPLE: &str = "\
Example:
  analyze sites                                 # whose blocks keep free pages from being released
  analyze sites --by leaked --stacks            # what is never freed, and how it was reached
  analyze sites --by count --from 2s --to 3s    # who allocated most often in the third second";

const DEFAULT_TOP: usize = 10;

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let trace = common::open(&args.trace)?;
    let symbols = Symbols::new(&trace.meta.stacks, &args.naming.options());
    let key =
        args.by.unwrap_or(if Key::Pinned.is_known(&trace.meta) { Key::Pinned } else { Key::Live });
    args.selection.warn_of_unused(key);
    let (mut listing, _) = args.selection.list(&trace, &symbols, key, key.is_cumulative())?;
    listing.sites.truncate(common::rows_to_show(args.top, args.json, DEFAULT_TOP));
    if args.stacks {
        listing.add_stacks(&symbols);
    }
    match args.json {
        true => json::write(out, &listing)?,
        false => text::sites::write(out, &listing)?,
    }
    Ok(ExitCode::SUCCESS)
}
