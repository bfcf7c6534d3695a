use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use super::common;
use super::view::PoolArgs;
use crate::input::{Metadata, Trace};
use crate::measures::sizes::{self, Sizes};
use crate::output::{json, text};
use crate::{Event, Op, snapshot};

/// Count the sizes that the program asks for, and what rounding them costs
#[derive(clap::Args)]
#[command(after_help = "Example:\n  analyze sizes trace.bin --top 30")]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    #[command(flatten)]
    pool: PoolArgs,
    /// How many of the most frequent exact sizes to show [default: 10, or all with --json]
    #[arg(long, value_name = "N")]
    top: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Described {
    #[serde(flatten)]
    sizes: Sizes,
    sizes_are: &'static str,
}

const DEFAULT_TOP: usize = 10;

pub fn run(args: Args, out: &mut dyn Write) -> anyhow::Result<ExitCode> {
    let trace = args.pool.apply(common::open(&args.trace)?)?;
    let usable = trace.meta.process.format == snapshot::FORMAT;
    let mut sizes = if usable { usable_sizes(&trace)? } else { sizes::measure(&trace)? };
    let top = common::rows_to_show(args.top, args.json, DEFAULT_TOP);
    if args.json {
        sizes.keep_most_frequent(top);
        json::write(
            out,
            &Described { sizes, sizes_are: if usable { "usable" } else { "requested" } },
        )?;
    } else if usable {
        text::sizes::write_usable(out, &sizes, top)?;
    } else {
        text::sizes::write(out, &sizes, top)?;
    }
    Ok(ExitCode::SUCCESS)
}

/// A snapshot has no calls, so each of its blocks counts as one allocation. Rounding is unknown.
fn usable_sizes(trace: &Trace) -> anyhow::Result<Sizes> {
    let mut tracker = sizes::Tracker::default();
    trace.for_each(|event| {
        if event.op == Op::Inherited {
            tracker.after(&Event { op: Op::Malloc, ..*event });
        }
    })?;
    Ok(tracker.finish(&Metadata { ending: trace.meta.ending.clone(), ..Metadata::default() }))
}
