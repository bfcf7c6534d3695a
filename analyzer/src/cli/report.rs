use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

use super::destination::save;
use super::naming::NamingArgs;
use super::{common, replaying};
use crate::answer::{frag, report};
use crate::measures::moments::{MOMENT_HELP, Moment};
use crate::output::html;
use crate::replay;
use crate::symbols::Symbols;

/// Write one web page that shows the waste: findings, cures, timeline, heap map, flame graph and sites
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze report trace.bin -o report.html
  analyze report trace.bin --with jemalloc --with tlsf    # add replays on these allocators
  analyze report trace.bin --baseline trace.bin.old       # add what changed since that run")]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    /// The page to write; - for standard output
    #[arg(short, long, value_name = "FILE", default_value = "report.html")]
    output: PathBuf,
    #[arg(long, value_name = "MOMENT", help = format!("Diagnose this moment: {MOMENT_HELP}"))]
    at: Option<Moment>,
    /// An allocator to replay the trace on, as `analyze replay --help` lists them (repeatable)
    #[arg(long, value_name = "NAME")]
    with: Vec<String>,
    /// Limit each replayed embedded heap to SIZE
    #[arg(long, value_name = "SIZE", value_parser = common::positive_size, requires = "with")]
    heap_size: Option<u64>,
    /// Do not search for cures, which takes several replays
    #[arg(long)]
    no_cures: bool,
    /// An earlier trace to compare with
    #[arg(long, value_name = "TRACE")]
    baseline: Option<PathBuf>,
    #[command(flatten)]
    naming: NamingArgs,
}

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let compares = !args.with.is_empty() || args.baseline.is_some();
    let trace = if compares { common::open(&args.trace)? } else { common::open_any(&args.trace)? };
    let baseline = args.baseline.as_deref().map(common::open).transpose()?;
    let inputs: Vec<&PathBuf> = [&args.trace].into_iter().chain(&args.baseline).collect();
    let naming = args.naming.options();
    save(&args.output, &inputs, out, || {
        if trace.meta.sample().is_some() {
            let symbols = Symbols::new(&trace.meta.stacks, &naming);
            let judged = frag::judge(&trace, args.at.as_ref(), &symbols)?;
            return Ok(html::sample::write(&trace, &judged).into_bytes());
        }
        let options = replay::Options {
            heap_size: args.heap_size,
            symbols: naming.clone(),
            warn: Some(common::warn),
            progress: Some(replaying::show_progress),
            ..replay::Options::default()
        };
        // First, so that a mistyped name is reported at once.
        report::check_names(&trace, &args.with, &options)?;
        let symbols = Symbols::new(&trace.meta.stacks, &naming);
        let mut page = report::page(&trace, args.at.as_ref(), &symbols)?;
        report::add_replays(&mut page, (&trace, &symbols), (&args.with, !args.no_cures), &options)?;
        if !compares {
            report::show_pool_at_fault(&mut page, &trace, &symbols)?;
        }
        let report = &mut page.report;
        if let Some(old) = &baseline {
            let old_symbols = Symbols::new(&old.meta.stacks, &naming);
            report.baseline =
                Some(report::compare((old, &old_symbols), (&trace, &symbols), report)?);
        }
        Ok(html::write(page)?.into_bytes())
    })
}
