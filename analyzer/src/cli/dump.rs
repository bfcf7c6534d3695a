use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::Serialize;

use super::common;
use super::naming::NamingArgs;
use super::selection::SizeArgs;
use super::view::PoolArgs;
use crate::Op;
use crate::input::Trace;
use crate::measures::moments::{MOMENT_HELP, Moment};
use crate::measures::sites::Site;
use crate::measures::state::site_of_block;
use crate::measures::timeline::events::Entry;
use crate::measures::timeline::excerpt::{Excerpt, Filter};
use crate::output::json::JsonRows;
use crate::output::text::dump::{write_entry, write_header};
use crate::symbols::Symbols;

/// Print the events, one to a line
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze dump trace.bin | less
  analyze dump trace.bin --op malloc,realloc --min-size 1M --sites
  analyze dump trace.bin --from peak-live --top 20   # what came right after the peak
  analyze dump trace.bin --address 0x55d0c0de12a0    # the history of one address")]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    #[command(flatten)]
    pool: PoolArgs,
    /// Only these kinds of event
    #[arg(long, value_delimiter = ',', value_parser = op_parser())]
    op: Vec<Op>,
    /// Only these threads, numbered as in the output
    #[arg(long, value_name = "N", value_delimiter = ',')]
    thread: Vec<u32>,
    #[command(flatten)]
    sizes: SizeArgs,
    #[arg(long, value_name = "MOMENT", help = format!("Only events from this moment on: {MOMENT_HELP}"))]
    from: Option<Moment>,
    /// Only events up to this moment
    #[arg(long, value_name = "MOMENT")]
    to: Option<Moment>,
    /// Only blocks that hold this address
    #[arg(long, value_parser = address)]
    address: Option<u64>,
    /// Only requests that failed
    #[arg(long)]
    failed: bool,
    /// Stop after this many events
    #[arg(long, value_name = "N", visible_alias = "limit")]
    top: Option<u64>,
    /// Name the code that allocated each block
    #[arg(long)]
    sites: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    naming: NamingArgs,
}

fn op_parser() -> impl TypedValueParser<Value = Op> {
    let ops = || Op::ALL.iter().copied().filter(|&op| op < Op::ReallocFrom);
    PossibleValuesParser::new(ops().map(Op::name))
        .try_map(move |name| ops().find(|op| op.name() == name).ok_or("no such kind"))
}

fn address(text: &str) -> Result<u64, &'static str> {
    let number = match text.to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => text.parse(),
    };
    number.or(Err("expected an address such as 0x55d0c0de12a0"))
}

impl Args {
    fn excerpt(&self, trace: &Trace) -> Result<Excerpt> {
        let sizes = self.sizes.range()?;
        let period = Excerpt::between(trace, self.from.as_ref(), self.to.as_ref())?;
        let filter = Filter {
            ops: self.op.clone(),
            threads: self.thread.clone(),
            sizes,
            address: self.address,
            only_failed: self.failed,
            ..period.filter
        };
        Ok(Excerpt { filter, limit: self.top.unwrap_or(u64::MAX), ..period })
    }
}

#[derive(Serialize)]
struct Row<'a> {
    #[serde(flatten)]
    entry: &'a Entry<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    site: Option<&'a Site>,
}

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let trace = args.pool.apply(common::open(&args.trace)?)?;
    let (excerpt, has) = (args.excerpt(&trace)?, &trace.meta.has);
    if !args.sites {
        args.naming.warn_of_unused("without --sites");
    }
    let is_unused = args.sites && !has.stacks;
    common::warn_of_unused(&[("--sites", is_unused)], "on a trace without call stacks");
    if args.json {
        let mut rows = JsonRows::start(out, trace.meta.complete(), "events")?;
        for_each_row(&trace, &excerpt, &args, |row| rows.push(&row))?;
        rows.finish()?;
    } else {
        write_header(out, has)?;
        for_each_row(&trace, &excerpt, &args, |row| write_entry(out, row.entry, row.site, has))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn for_each_row(
    trace: &Trace,
    excerpt: &Excerpt,
    args: &Args,
    mut write: impl FnMut(Row) -> io::Result<()>,
) -> Result<()> {
    let symbols = Symbols::new(&trace.meta.stacks, &args.naming.options());
    excerpt.for_each(trace, |entry, _| {
        let stack = entry.stack.filter(|_| args.sites);
        let site = stack.map(|stack| site_of_block(&symbols, stack, entry.size.unwrap_or(0)));
        write(Row { entry, site: site.as_ref() })
    })
}
