//! The command line. `analyze` defines it, so that its help is there without this program.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::{ArgMatches, CommandFactory};
use tracemalloc::cli::{Cli, common, naming_options};
use tracemalloc::measures::moments::Moment;
use tracemalloc::symbols;

use crate::output::Format;

pub struct Args {
    pub task: Task,
    pub inputs: Inputs,
    pub format: Format,
}

pub enum Task {
    ListTables,
    Export(PathBuf),
    Query { sql: String, top: Option<usize>, output: Option<PathBuf> },
}

pub struct Inputs {
    pub runs: Vec<Run>,
    pub moment: Option<Moment>,
    pub naming: symbols::Options,
}

pub struct Run {
    pub name: String,
    pub trace: PathBuf,
}

fn all<T: Clone + Send + Sync + 'static>(matches: &ArgMatches, name: &str) -> Vec<T> {
    matches.get_many(name).into_iter().flatten().cloned().collect()
}

impl Args {
    pub fn parse() -> Result<Args> {
        let command = Cli::command().find_subcommand("query").cloned();
        let matches = &command.expect("analyze has a query command").get_matches();
        let mut operands: Vec<PathBuf> = all(matches, "operands");
        let output = all::<PathBuf>(matches, "output").pop().filter(|path| !common::is_dash(path));
        let format = format(matches, output.as_deref())?;
        let task = match all(matches, "export").pop() {
            Some(directory) => Task::Export(directory),
            None if matches.get_flag("tables") => {
                let flags = ["--top", "--at", "--run", "--skip", "--blame", "--sysroot"];
                let flags = flags.map(|flag| (flag, matches.contains_id(&flag[2..])));
                common::warn_of_unused(&flags, "with --tables");
                Task::ListTables
            }
            None => {
                let sql = operands.remove(0);
                if sql.is_file() {
                    bail!("the query comes first: analyze query \"SELECT ...\" {}", sql.display());
                }
                let sql = sql.to_str().context("the query is not UTF-8 text")?.into();
                Task::Query { sql, top: all(matches, "top").pop(), output }
            }
        };
        let runs = runs(operands, all(matches, "run"))?;
        let naming = naming_options(matches)?;
        Ok(Args { task, inputs: Inputs { runs, moment: all(matches, "at").pop(), naming }, format })
    }
}

fn format(matches: &ArgMatches, output: Option<&Path>) -> Result<Format> {
    let ending = output.map(|path| path.extension().unwrap_or_default().to_ascii_lowercase());
    Ok(match ending {
        _ if matches.get_flag("csv") => Format::Csv,
        _ if matches.get_flag("json") => Format::Json,
        None => Format::Table,
        Some(ending) if ending == "csv" => Format::Csv,
        Some(ending) if ending == "json" => Format::Json,
        Some(ending) if ending == "parquet" => Format::Parquet,
        Some(_) => {
            bail!("end the output's name with .parquet, .csv or .json, or pass --csv or --json")
        }
    })
}

fn runs(mut traces: Vec<PathBuf>, mut names: Vec<String>) -> Result<Vec<Run>> {
    if traces.is_empty() {
        traces.push("trace.bin".into());
    }
    if names.is_empty() {
        names = traces.iter().map(|trace| trace.to_string_lossy().into()).collect();
    }
    if names.len() != traces.len() {
        bail!("give one --run for each of the {} traces, or none", traces.len());
    }
    let mut seen = HashSet::new();
    if let Some(name) = names.iter().find(|name| name.is_empty() || !seen.insert(*name)) {
        bail!("each run needs a name of its own, which `{name}` is not; set them with --run");
    }
    Ok(names.into_iter().zip(traces).map(|(name, trace)| Run { name, trace }).collect())
}
