use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use serde::Serialize;

use super::common;
use super::naming::NamingArgs;
use super::selection::DEFAULT_MOMENTS;
use crate::answer::frag;
use crate::input::Trace;
use crate::measures::account::Memory;
use crate::measures::diff::{Diff, Side, compare};
use crate::measures::moments::{MOMENT_HELP, Moment};
use crate::measures::sites::Key;
use crate::output::{json, text};
use crate::symbols::Symbols;

/// Compare two runs, or two moments of one run, by measure, size class and site
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub struct Args {
    /// The earlier run, or the only one
    #[arg(default_value = "trace.bin")]
    before: PathBuf,
    /// The later run
    after: Option<PathBuf>,
    #[arg(long, value_name = "MOMENT", help = format!("Once for both sides, or once for each: {MOMENT_HELP} {DEFAULT_MOMENTS}"))]
    at: Vec<Moment>,
    /// What to compare size classes and sites by
    #[arg(long, value_name = "KEY", default_value = "live")]
    by: Key,
    /// How many sites to show [default: 10, or all with --json]
    #[arg(long, value_name = "N")]
    top: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    naming: NamingArgs,
}

const EXAMPLE: &str = "\
Example:
  analyze diff trace.bin.old trace.bin         # the last run against the one before
  analyze diff trace.bin --at 10s --at end     # what has grown since the tenth second";

const DEFAULT_TOP: usize = 10;

#[derive(Serialize)]
struct Output<'a> {
    #[serde(flatten)]
    diff: &'a Diff,
    memory: Sides,
}

#[derive(Serialize)]
struct Sides {
    before: Option<Memory>,
    after: Option<Memory>,
}

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let [first_moment, second_moment] = match (&args.at[..], &args.after) {
        ([first, second], _) => [first.clone(), second.clone()],
        ([both], Some(_)) => [both.clone(), both.clone()],
        ([], Some(_)) => [args.by.default_moment(), args.by.default_moment()],
        ([_, _, ..], _) => bail!("a comparison has two sides; give --at once or twice"),
        _ => bail!("name two traces, or two moments of one: --at MOMENT --at MOMENT"),
    };
    let first = common::open(&args.before)?;
    let second = args.after.as_deref().map(common::open).transpose()?;
    let options = args.naming.options();
    let first_symbols = Symbols::new(&first.meta.stacks, &options);
    let second_symbols = second
        .as_ref()
        .map(|trace| Symbols::new(&trace.meta.stacks, &options).agreeing_with(&first_symbols));

    let moment = |moment: &Moment| (!args.at.is_empty()).then(|| moment.clone());
    let memory_moments = [moment(&first_moment), moment(&second_moment)];
    let before = side(&first, &first_symbols, first_moment, args.by)?;
    let (trace, symbols) =
        second.as_ref().zip(second_symbols.as_ref()).unwrap_or((&first, &first_symbols));
    let mut diff = compare(&before, &side(trace, symbols, second_moment, args.by)?, args.by);
    let memory = Sides {
        before: memory(&first, memory_moments[0].as_ref(), &first_symbols)?,
        after: memory(trace, memory_moments[1].as_ref(), symbols)?,
    };
    let top = common::rows_to_show(args.top, args.json, DEFAULT_TOP);
    if args.json {
        diff.sites.iter_mut().for_each(|sites| sites.truncate(top));
        json::write(out, &Output { diff: &diff, memory })?;
    } else {
        text::diff::write(out, &diff, top)?;
        text::diff::write_parts(out, memory.before.as_ref(), memory.after.as_ref())?;
    }
    Ok(ExitCode::SUCCESS)
}

fn side<'a>(trace: &'a Trace, symbols: &'a Symbols<'a>, at: Moment, key: Key) -> Result<Side<'a>> {
    key.require_known(&trace.meta)
        .and_then(|()| Side::read(trace, symbols, at, key))
        .with_context(|| format!("cannot compare {}", trace.path.display()))
}

/// The account at `at`, or without it at the steady state. `None` if no census was taken then.
fn memory(trace: &Trace, at: Option<&Moment>, symbols: &Symbols) -> Result<Option<Memory>> {
    Ok(frag::account_at(trace, at, symbols)?.map(|(memory, _)| memory))
}
