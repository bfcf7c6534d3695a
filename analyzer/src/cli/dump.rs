use std::io::{self, Write};
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde::Serialize;
use tracemalloc_heaps::parse_size;

use super::common;
use super::naming::NamingArgs;
use crate::Op;
use crate::heap::HeapState;
use crate::input::Trace;
use crate::measures::frag::state::site_of_block;
use crate::measures::moments::parse_time;
use crate::measures::sites::Site;
use crate::measures::timeline::events::{Entry, Filter};
use crate::output::text::dump::{JsonRows, write_entry, write_header};
use crate::symbols::Symbols;

/// Print the events, one to a line
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze dump trace.bin | less
  analyze dump trace.bin --op malloc,realloc --min-size 1M --sites
  analyze dump trace.bin --address 0x55d0c0de12a0     the history of one address")]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    /// Only these kinds of event
    #[arg(long, value_delimiter = ',', value_parser = op_parser())]
    op: Vec<Op>,
    /// Only these threads, numbered as in the output
    #[arg(long, value_name = "N", value_delimiter = ',')]
    thread: Vec<u32>,
    /// Only blocks of at least this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    min_size: Option<u64>,
    /// Only blocks of at most this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,
    /// Only events from this time on, such as 1.5s or 200ms
    #[arg(long, value_name = "TIME", value_parser = time)]
    from: Option<u64>,
    /// Only events up to this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    to: Option<u64>,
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

fn time(text: &str) -> Result<u64, &'static str> {
    parse_time(text)
        .ok_or("expected a time such as 1.5s or 200ms; markers and peaks are for `analyze sites`")
}

fn address(text: &str) -> Result<u64, &'static str> {
    let number = match text.to_ascii_lowercase().strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => text.parse(),
    };
    number.or(Err("expected an address such as 0x55d0c0de12a0"))
}

impl Args {
    fn filter(&self, trace: &Trace) -> Result<Filter> {
        let range =
            |low: Option<u64>, high: Option<u64>| low.unwrap_or(0)..=high.unwrap_or(u64::MAX);
        let (sizes, times) = (range(self.min_size, self.max_size), range(self.from, self.to));
        ensure!(!sizes.is_empty(), "--min-size is larger than --max-size");
        ensure!(!times.is_empty(), "--from is later than --to");
        ensure!(
            trace.meta.has.time || self.from.or(self.to).is_none(),
            "this trace has no times; leave out --from and --to"
        );
        Ok(Filter {
            ops: self.op.clone(),
            threads: self.thread.clone(),
            sizes: self.min_size.or(self.max_size).map(|_| sizes),
            times,
            address: self.address,
            only_failed: self.failed,
        })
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
    let trace = common::open(&args.trace)?;
    let (filter, has) = (args.filter(&trace)?, &trace.meta.has);
    if args.json {
        let mut rows = JsonRows::start(out, trace.meta.complete(), "events")?;
        for_each_row(&trace, &filter, &args, |row| rows.push(&row))?;
        rows.finish()?;
    } else {
        write_header(out, has)?;
        for_each_row(&trace, &filter, &args, |row| write_entry(out, row.entry, row.site, has))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn for_each_row(
    trace: &Trace,
    filter: &Filter,
    args: &Args,
    mut write: impl FnMut(Row) -> io::Result<()>,
) -> Result<()> {
    let symbols = Symbols::new(&trace.meta.stacks, &args.naming.options());
    let mut heap = HeapState::new(&trace.meta);
    let (mut remaining, mut written) = (args.top.unwrap_or(u64::MAX), Ok(()));
    trace.read(|batch| {
        for event in batch {
            if remaining == 0 || written.is_err() {
                return ControlFlow::Break(());
            }
            let step = heap.apply(event);
            if filter.accepts(event, &step) {
                let entry = Entry::new(event, &step, heap.totals(), &trace.meta);
                let stack = entry.stack.filter(|_| args.sites);
                let site =
                    stack.map(|stack| site_of_block(&symbols, stack, entry.size.unwrap_or(0)));
                written = write(Row { entry: &entry, site: site.as_ref() });
                remaining -= 1;
            }
        }
        ControlFlow::Continue(())
    })?;
    Ok(written?)
}
