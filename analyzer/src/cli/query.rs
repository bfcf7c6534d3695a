use std::io::{ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::{Context, bail};

use super::naming::NamingArgs;
use crate::measures::moments::{MOMENT_HELP, Moment};

const PROGRAM: &str = "analyze-query";

/// Run SQL over traces, or export them as Parquet
///
/// The tables are blocks, events, sites, timeline and runs. This command needs the analyze-query
/// program, which is built apart from analyze.
// analyze-query takes its command line from this definition too, by these fields' names.
#[derive(clap::Args)]
#[command(after_help = EXAMPLE, override_usage = USAGE)]
pub struct Args {
    /// The query, and then the traces [default: trace.bin]
    #[arg(value_name = "SQL | TRACE", required_unless_present_any = ["tables", "export"])]
    operands: Vec<PathBuf>,
    /// List the tables and their columns
    #[arg(long, conflicts_with_all = ["operands", "export", "output", "csv"])]
    tables: bool,
    /// Write every table to DIR/TABLE/run=NAME/ as Parquet, instead of running a query
    #[arg(long, value_name = "DIR", conflicts_with_all = ["output", "csv", "json", "top"])]
    export: Option<PathBuf>,
    /// The name of each trace's run, in their order [default: the trace's path]
    #[arg(long, value_name = "NAME")]
    run: Vec<String>,
    #[arg(long, value_name = "MOMENT", help = moment_help())]
    at: Option<Moment>,
    /// Give only the first N rows [default: 50 in a table, otherwise all]
    #[arg(long, value_name = "N")]
    top: Option<usize>,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The file to write: a .parquet, .csv or .json file, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    naming: NamingArgs,
}

const USAGE: &str = "\
analyze query [OPTIONS] SQL [TRACE]...
       analyze query [OPTIONS] --export DIR [TRACE]...
       analyze query --tables";

const EXAMPLE: &str = "\
Example:
  analyze query \"SELECT site, pinned_bytes FROM sites ORDER BY pinned_bytes DESC\"
  analyze query \"SELECT * FROM blocks WHERE death IS NULL\" a.bin b.bin -o leaks.parquet
  analyze query --export fleet --run web-1 trace.bin";

fn moment_help() -> String {
    format!(
        "When live and pinned bytes are measured: {MOMENT_HELP} [default: worst, or peak-live without a heap size]"
    )
}

pub fn run(_args: Args, _out: &mut dyn Write) -> anyhow::Result<ExitCode> {
    let beside = std::env::current_exe().map(|analyze| analyze.with_file_name(PROGRAM));
    let program = beside.ok().filter(|path| path.is_file()).unwrap_or_else(|| PROGRAM.into());
    let arguments = std::env::args_os().skip_while(|argument| argument != "query").skip(1);
    let error = Command::new(&program).args(arguments).exec();
    if error.kind() == ErrorKind::NotFound {
        bail!(
            "{PROGRAM} is neither beside analyze nor on PATH. It is built apart, since polars is \
             slow to compile.\nInstall it from tracemalloc's source directory:\n  \
             cargo install --locked --path query/.package"
        );
    }
    Err(error).with_context(|| format!("cannot run {}", program.display()))
}
