//! `analyze query`: SQL and Parquet over traces.
//!
//! [`scan`] turns a trace into rows of the [`tables`], a batch at a time, for an [`export`] or
//! a [`sql`] query.

mod args;
mod export;
mod output;
mod parquet;
mod scan;
mod sites;
mod sql;
mod tables;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use tracemalloc::cli::destination::write_file;
use tracemalloc::cli::ending;

use args::{Args, Task};

fn run(out: &mut dyn Write) -> Result<ExitCode> {
    let Args { task, inputs, format } = Args::parse()?;
    match task {
        Task::ListTables => output::list_tables(format, out)?,
        Task::Export(directory) => export::export(&inputs, &directory, out)?,
        Task::Query { sql, top, output: None } => {
            output::print(&sql::run(&sql, &inputs)?, format, top, out)?
        }
        Task::Query { sql, top, output: Some(path) } => {
            let traces: Vec<_> = inputs.runs.iter().map(|run| &run.trace).collect();
            write_file(&path, &traces, |file| {
                output::print(&sql::run(&sql, &inputs)?, format, top, file)
            })?
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn main() -> ExitCode {
    ending::run_with_stdout(run)
}
