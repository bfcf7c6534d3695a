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

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use anyhow::Result;
use tracemalloc::output::text::printable_lines;

use args::{Args, Task};

fn run(out: &mut dyn Write) -> Result<()> {
    let Args { task, inputs, format } = Args::parse()?;
    match task {
        Task::ListTables => output::list_tables(format, out)?,
        Task::Export(directory) => export::export(&inputs, &directory, out)?,
        Task::Query { sql, top, output: None } => {
            output::print(&sql::run(&sql, &inputs)?, format, top, out)?
        }
        Task::Query { sql, top, output: Some(path) } => {
            let file = output::Unfinished::create(&path)?;
            output::print(&sql::run(&sql, &inputs)?, format, top, &mut file.writer())?;
            file.finish()?
        }
    }
    Ok(out.flush()?)
}

fn main() -> ExitCode {
    let Err(error) = run(&mut BufWriter::new(io::stdout())) else { return ExitCode::SUCCESS };
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    if causes.any(|cause| cause.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "error: {}", printable_lines(&format!("{error:#}")));
    ExitCode::from(2)
}
