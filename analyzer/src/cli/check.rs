use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, bail};

use super::common;
use super::destination::write_file;
use super::naming::NamingArgs;
use crate::answer::check::{
    Baseline, Checked, Gauge, Report, WholeBudget, add_account, judge_whole, summarise,
};
use crate::measures::sites::Suppressions;
use crate::output::ci::{junit, markdown};
use crate::output::{json, text};
use crate::symbols::{Pattern, Symbols};

/// Fail if memory use has grown past a baseline or a budget, and name the code that did it
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub struct Args {
    /// The traces to check
    #[arg(value_name = "TRACE", default_value = "trace.bin")]
    traces: Vec<PathBuf>,
    /// A trace to compare with, or a JSON summary from --update-baseline
    #[arg(long, value_name = "FILE")]
    baseline: Option<PathBuf>,
    /// A TOML file of limits, such as peak_live = "64 MiB" or allocations = "+5%"
    #[arg(long, value_name = "FILE")]
    budget: Option<PathBuf>,
    /// Check nothing, but write the traces' summary to the baseline file
    #[arg(long, requires = "baseline", conflicts_with_all = ["json", "markdown", "junit"])]
    update_baseline: bool,
    /// Do not count the leaks that match a `leak:PATTERN` line of this file (repeatable)
    #[arg(long, value_name = "FILE")]
    suppressions: Vec<PathBuf>,
    /// How many sites to name for each limit that is not met [default: 5]
    #[arg(long, value_name = "N")]
    top: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Also write the report as Markdown; with - for FILE, print only that
    #[arg(long, value_name = "FILE")]
    markdown: Option<PathBuf>,
    /// Also write the report as JUnit XML; with - for FILE, print only that
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    #[command(flatten)]
    naming: NamingArgs,
}

const EXAMPLE: &str = "\
Example:
  analyze check --baseline memory.json --update-baseline    # once; commit memory.json
  analyze check --baseline memory.json --junit memory.xml   # in CI; exits with 1 if it fails";

const DEFAULT_TOP: usize = 5;

type Form = fn(&mut dyn Write, &Report<Gauge>) -> io::Result<()>;

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let budget = args.budget.as_deref().map(WholeBudget::read).transpose()?.unwrap_or_default();
    if args.baseline.is_none() && !budget.has_limits() {
        bail!("nothing would be checked; pass a --baseline, or a --budget that sets a limit");
    }
    if args.update_baseline {
        common::warn_of_unused(&[("--top", args.top.is_some())], "with --update-baseline");
    }
    let suppressions = Suppressions::read(&args.suppressions)?;
    let read = |path: &Path, baseline: Option<&Baseline>| {
        let trace = common::open(path)?;
        let mut naming = args.naming.options();
        // Keep the baseline's sites as sites. If one were now taken for a wrapper, its callers
        // would all seem to have grown from nothing.
        let sites = baseline.into_iter().flat_map(Baseline::sites);
        naming.skip.extend(sites.map(|name| Pattern::from(name).blamed()));
        let symbols = Symbols::new(&trace.meta.stacks, &naming);
        let mut checked =
            summarise(&trace, &symbols, &budget.heap.function_names(), &suppressions)?;
        if !budget.memory.is_empty() {
            add_account(&mut checked, &trace, &symbols)?;
        }
        Ok(checked)
    };
    let read_runs = |baseline: Option<&Baseline>| {
        args.traces.iter().map(|path| read(path, baseline)).collect::<Result<Vec<_>>>()
    };
    let baseline = match &args.baseline {
        Some(path) if args.update_baseline => return update(path, read_runs(None)?, out),
        Some(path) if Baseline::is_summary(path) => Some(Baseline::read(path)?),
        Some(path) => Some(Baseline::of_runs(vec![read(path, None)?])?),
        None => None,
    };
    let report = judge_whole(
        &read_runs(baseline.as_ref())?,
        baseline.as_ref(),
        &budget,
        args.top.unwrap_or(DEFAULT_TOP),
    )?;
    match show(&args, &report, out) {
        // A reader that has seen enough, such as `head`, must not turn a failure into a pass.
        Err(error) if !error.downcast_ref().is_some_and(is_closed_pipe) => Err(error),
        _ => Ok(ExitCode::from(u8::from(!report.passed))),
    }
}

fn is_closed_pipe(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::BrokenPipe
}

fn show(args: &Args, report: &Report<Gauge>, out: &mut dyn Write) -> Result<()> {
    let inputs = args.traces.iter().chain(&args.baseline).chain(&args.budget);
    let inputs: Vec<&PathBuf> = inputs.chain(&args.suppressions).collect();
    let mut printed: Vec<Form> = Vec::from_iter(args.json.then_some(json::write as Form));
    for (path, form) in [(&args.markdown, markdown::write as Form), (&args.junit, junit::write)] {
        match path {
            Some(path) if common::is_dash(path) => printed.push(form),
            Some(path) => write_file(path, &inputs, |file| Ok(form(file, report)?))?,
            None => {}
        }
    }
    let is_replaced =
        args.markdown == args.junit && args.junit.as_deref().is_some_and(Path::is_file);
    common::warn_of_unused(&[("--markdown", is_replaced)], "when --junit names the same file");
    match printed[..] {
        [] => Ok(text::check::write(out, report)?),
        [form] => Ok(form(out, report)?),
        _ => bail!("only one form of the report can be printed; write the others to files"),
    }
}

fn update(path: &Path, runs: Vec<Checked>, out: &mut dyn Write) -> Result<ExitCode> {
    if common::is_dash(path) {
        json::write(out, &Baseline::of_runs(runs)?.shortened())?;
        return Ok(ExitCode::SUCCESS);
    }
    if !Baseline::may_replace(path) {
        bail!("{} is no JSON baseline, so it is left as it is; name another file", path.display());
    }
    let count = crate::words::counted(runs.len() as u64, "trace");
    let baseline = Baseline::of_runs(runs)?.shortened();
    write_file(path, &[], |file| Ok(json::write(file, &baseline)?))?;
    writeln!(
        out,
        "Wrote the baseline {} from {count}",
        crate::words::printable(&path.to_string_lossy())
    )?;
    Ok(ExitCode::SUCCESS)
}
