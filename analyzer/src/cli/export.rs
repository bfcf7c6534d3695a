use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};

use super::common;
use super::destination::write_file;
use super::naming::NamingArgs;
use super::selection::SelectionArgs;
use super::view::PoolArgs;
use crate::Op;
use crate::answer::frag;
use crate::input::Trace;
use crate::measures::requests;
use crate::measures::sites::{Key, history};
use crate::measures::timeline::excerpt::{Excerpt, Filter};
use crate::output::export::{csv, folded, massif, perfetto, pprof, prometheus, rep};
use crate::symbols::Symbols;

/// Convert a trace for flame graphs, pprof, Massif, Perfetto, Prometheus or spreadsheets
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    #[command(flatten)]
    pool: PoolArgs,
    /// What to write [default: what the name of the output suggests]
    #[arg(short, long)]
    format: Option<Format>,
    /// The file to write; - for standard output [default: -]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// What to weigh stacks by, in folded, pprof and sites-csv [default: live]
    #[arg(long, value_name = "KEY")]
    by: Option<Key>,
    #[command(flatten)]
    naming: NamingArgs,
    #[command(flatten)]
    selection: SelectionArgs,
}

const EXAMPLE: &str = "\
Example:
  analyze export --format folded --by pinned | inferno-flamegraph > pinned.svg
  analyze export -o heap.pb.gz && pprof -top heap.pb.gz
  analyze export -o massif.out && ms_print massif.out";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Format {
    /// One line a stack, for flame graphs (.folded)
    Folded,
    /// Every key in one profile (.pb.gz, .pprof)
    Pprof,
    /// Live bytes over the run, with call trees (massif.out, .massif)
    Massif,
    /// Live, heap and resident bytes as counters, and the markers (.json)
    Perfetto,
    /// One row a call (.csv)
    Csv,
    /// One row a site
    SitesCsv,
    /// The calls as a malloc-lab trace (.rep)
    Rep,
    /// The parts of RSS and the findings, for node_exporter's textfile collector (.prom)
    Prometheus,
}

impl Format {
    fn suggested_by(path: &Path) -> Option<Format> {
        let name = path.file_name()?.to_str()?.to_ascii_lowercase();
        Some(match name.strip_suffix(".pb.gz").map_or(name.rsplit('.').next()?, |_| "pprof") {
            "folded" => Format::Folded,
            "pprof" => Format::Pprof,
            "json" => Format::Perfetto,
            "csv" => Format::Csv,
            "rep" => Format::Rep,
            "prom" => Format::Prometheus,
            _ if name.contains("massif") => Format::Massif,
            _ => return None,
        })
    }
}

impl Args {
    fn key(&self) -> Key {
        self.by.unwrap_or(Key::Live)
    }
}

pub fn run(mut args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    args.output.take_if(|path| common::is_dash(path));
    let suggested = || args.output.as_deref().and_then(Format::suggested_by);
    let format = args.format.or_else(suggested).context(
        "choose what to write with --format folded, pprof, massif, perfetto, csv, sites-csv, rep or prometheus",
    )?;
    let ranks = matches!(format, Format::Folded | Format::Pprof | Format::SitesCsv);
    if !ranks && (args.by.is_some() || args.selection != SelectionArgs::default()) {
        bail!(
            "this format holds the whole run; --by, --at and the filters are for folded, pprof and sites-csv"
        );
    }
    if format == Format::Pprof && args.output.is_none() && io::stdout().is_terminal() {
        bail!("a pprof profile is binary; write it to a file with -o heap.pb.gz");
    }
    match format {
        Format::Perfetto | Format::Rep => args.naming.warn_of_unused("on a format without names"),
        Format::Folded | Format::SitesCsv => args.selection.warn_of_unused(args.key()),
        Format::Pprof | Format::Massif | Format::Csv | Format::Prometheus => {}
    }
    let open = if format == Format::Prometheus { common::open_any } else { common::open };
    let trace = args.pool.apply(open(&args.trace)?)?;
    match &args.output {
        Some(path) => {
            let inputs: Vec<_> = args.selection.suppressions.iter().chain([&args.trace]).collect();
            write_file(path, &inputs, |file| export(&args, format, &trace, file))?
        }
        None => export(&args, format, &trace, out)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn export(args: &Args, format: Format, trace: &Trace, out: &mut dyn Write) -> Result<()> {
    let (meta, key) = (&trace.meta, args.key());
    let symbols = Symbols::new(&meta.stacks, &args.naming.options());
    let list = |cumulative| args.selection.list(trace, &symbols, key, cumulative);
    match format {
        Format::Folded => {
            let (listing, totals) = list(key.is_cumulative())?;
            if listing.sites.is_empty() {
                common::warn(&format!(
                    "no stack has any weight by {} at {}; try another --by or --at",
                    key.name(),
                    listing.at
                ));
            }
            folded::write(out, &totals, &symbols, key)?
        }
        Format::Pprof => {
            let (_, mut totals) = list(true)?;
            args.selection.forget_runtime_leaks(&mut totals, &symbols);
            pprof::write(out, &totals, &symbols, meta, key)?
        }
        Format::SitesCsv => csv::write_sites(out, &list(key.is_cumulative())?.0)?,
        Format::Massif => massif::write(out, &history::samples(trace)?, &symbols, meta)?,
        Format::Perfetto if !meta.has.time => {
            bail!("this trace has no times; use --format massif, whose clock counts bytes")
        }
        Format::Perfetto => perfetto::write(out, &history::course(trace)?, meta)?,
        Format::Csv => write_calls(out, trace, &symbols)?,
        Format::Rep => write_requests(out, trace)?,
        Format::Prometheus => {
            let judged = frag::judge(trace, None, &symbols)?;
            let memory = judged.memory.context(
                "this trace does not say which pages were in RAM; record the program again with `analyze record`",
            )?;
            prometheus::write(out, &meta.process, &memory, &judged.findings)?
        }
    }
    Ok(())
}

pub fn write_calls(out: &mut dyn Write, trace: &Trace, symbols: &Symbols) -> Result<()> {
    let calls = Op::ALL.iter().copied().filter(|&op| op.is_call() || op == Op::Inherited);
    let filter = Filter { ops: calls.collect(), ..Filter::default() };
    let mut rows = csv::CallRows::start(out, symbols)?;
    Excerpt { filter, ..Excerpt::default() }
        .for_each(trace, |call, totals| rows.push(call, totals.live_requested))
}

/// Reads the trace twice, since the header counts what follows.
pub fn write_requests(out: &mut dyn Write, trace: &Trace) -> Result<()> {
    rep::write_header(out, requests::follow(trace, |_| Ok(()))?)?;
    requests::follow(trace, |request| rep::write_request(out, request)).map(drop)
}
