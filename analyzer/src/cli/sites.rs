use std::cmp::Reverse;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use super::common;
use super::naming::NamingArgs;
use super::selection::SelectionArgs;
use super::view::{PoolArgs, WhatIfArgs};
use crate::input::Trace;
use crate::measures::sites::{Key, Listing, Remarks};
use crate::output::{json, text};
use crate::symbols::Symbols;

/// Rank the code that allocates: by the bytes it pins, holds, leaks or churns through
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    #[command(flatten)]
    pool: PoolArgs,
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
    what_if: WhatIfArgs,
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

#[derive(serde::Serialize)]
struct Ranking {
    /// `None` for malloc.
    #[serde(skip_serializing_if = "Option::is_none")]
    pool: Option<String>,
    #[serde(flatten)]
    listing: Listing,
    #[serde(flatten)]
    remarks: Remarks,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pools: Vec<Ranking>,
}

impl Args {
    fn rank(&self, trace: &Trace, key: Key) -> Result<Ranking> {
        let symbols = Symbols::new(&trace.meta.stacks, &self.naming.options());
        let (mut listing, _) = self.selection.list(trace, &symbols, key, key.is_cumulative())?;
        listing.sites.truncate(common::rows_to_show(self.top, self.json, DEFAULT_TOP));
        if self.stacks {
            listing.add_stacks(&symbols);
        }
        let sites = listing.sites.iter().map(|entry| &entry.site);
        let remarks = Remarks::on(sites, key, listing.total.weight(key), &symbols);
        let pools = trace.meta.own_pools().map(|pool| self.rank(&trace.of_pool(pool)?, key));
        let pool = trace.meta.shown_pool().map(|pool| pool.name.clone());
        Ok(Ranking { pool, listing, remarks, pools: pools.collect::<Result<_>>()? })
    }
}

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let trace = args.what_if.apply(args.pool.apply(common::open(&args.trace)?)?)?;
    let key =
        args.by.unwrap_or(if Key::Pinned.is_known(&trace.meta) { Key::Pinned } else { Key::Live });
    args.selection.warn_of_unused(key);
    let ranking = args.rank(&trace, key)?;
    if args.json {
        json::write(out, &ranking)?;
        return Ok(ExitCode::SUCCESS);
    }
    let mut all: Vec<&Ranking> = [&ranking].into_iter().chain(&ranking.pools).collect();
    all.sort_by_key(|ranking| Reverse(ranking.listing.total.weight(key)));
    for (index, Ranking { pool, listing, remarks, .. }) in all.iter().copied().enumerate() {
        if all.len() > 1 {
            text::sites::write_owner(out, pool.as_deref(), index == 0)?;
        }
        text::sites::write(out, listing)?;
        text::sites::write_remarks(out, listing, remarks)?;
    }
    Ok(ExitCode::SUCCESS)
}
