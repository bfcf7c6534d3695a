//! Runs a query. Only the tables and columns that it names are made.
//!
//! A query that takes one table row by row runs on each batch as it is made. For any other, the
//! tables go to temporary Parquet files first.

mod aggregate;
mod answer;
mod arithmetic;
mod engine;
mod plan;
mod statement;
mod syntax;

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use polars::prelude::{
    DataFrame, Engine, FileWriteFormat, IntoLazy, LazyFrame, ScanArgsParquet, SinkDestination,
    SinkTarget, UnifiedSinkArgs,
};
use tempfile::TempDir;

use crate::args::Inputs;
use crate::parquet::{ParquetFile, Sink};
use crate::scan::scan;
use crate::tables::{Wanted, describe_all};
use plan::{Planner, local_path};
use statement::Statement;

pub use answer::Answer;

pub fn run(sql: &str, inputs: &Inputs) -> Result<Answer> {
    let statement = &Statement::new(sql).context("cannot read the query")?;
    let rehearsal = rehearse(statement).map_err(explain)?;
    let mut tables = describe_all().map(|table| table.name).to_vec();
    tables.retain(|&table| rehearsal.tables_read.contains(table));
    let wanted = Wanted {
        tables: &tables,
        column: &|column| statement.may_read(column),
        named: &|column| statement.names(column),
    };
    let scratch = TempDir::new().context("cannot make a temporary directory; set TMPDIR")?;
    let result = scratch.path().join("result.parquet");

    if let (&[table], false, false) = (&tables[..], rehearsal.combines_rows, rehearsal.reads_file) {
        let (file, mut complete) = (RefCell::new(ParquetFile::new(result.clone())), true);
        for run in &inputs.runs {
            let sink = |_: &str| Box::new(RowByRow { statement, table, result: &file }) as _;
            complete &= scan(run, inputs, &wanted, &sink)?;
        }
        file.into_inner().finish()?;
        return Answer::in_file(&result, Some(complete));
    }

    let (mut planner, complete) = spool(inputs, &wanted, scratch.path())?;
    let query = planner.query(statement.query.clone()).map_err(explain)?;
    if !planner.combines_rows {
        stream(query, &result).map_err(explain)?;
        return Answer::in_file(&result, complete);
    }
    Ok(Answer::in_memory(query.collect().map_err(|error| explain(error.into()))?, complete))
}

/// Writes the rows to a Parquet file, in their order and without holding them all.
fn stream(query: LazyFrame, path: &Path) -> Result<()> {
    let file = SinkDestination::File { target: SinkTarget::Path(local_path(path)?) };
    let options = UnifiedSinkArgs { maintain_order: true, ..Default::default() };
    let sink = query.sink(file, FileWriteFormat::Parquet(Default::default()), options)?;
    Ok(sink.collect_with_engine(Engine::Streaming).map(drop)?)
}

/// Plans the query on empty tables, so that a typing error does not wait for the traces.
fn rehearse(statement: &Statement) -> Result<Planner> {
    let mut planner = Planner::default();
    for table in describe_all() {
        planner.register(table.name, table.empty.lazy());
    }
    planner.query(statement.query.clone())?.collect_schema()?;
    Ok(planner)
}

/// Writes the tables to `directory`. Also says whether the traces are complete, if it read any.
fn spool(inputs: &Inputs, wanted: &Wanted, directory: &Path) -> Result<(Planner, Option<bool>)> {
    let path = |table: &str, run: usize| -> PathBuf { directory.join(format!("{table}-{run}")) };
    let (mut planner, mut complete) = (Planner::default(), None);
    for (number, run) in inputs.runs.iter().enumerate().filter(|_| !wanted.tables.is_empty()) {
        let sink = |table: &str| Box::new(ParquetFile::new(path(table, number))) as _;
        complete = Some(scan(run, inputs, wanted, &sink)? && complete != Some(false));
    }
    for table in wanted.tables {
        let paths = (0..inputs.runs.len()).map(|run| local_path(&path(table, run)));
        let paths = paths.collect::<Result<_>>()?;
        let options = ScanArgsParquet { glob: false, low_memory: true, ..Default::default() };
        planner.register(table, LazyFrame::scan_parquet_files(paths, options)?);
    }
    Ok((planner, complete))
}

struct RowByRow<'a> {
    statement: &'a Statement,
    table: &'a str,
    result: &'a RefCell<ParquetFile>,
}

impl Sink for RowByRow<'_> {
    fn write(&mut self, batch: DataFrame) -> Result<()> {
        let mut planner = Planner::default();
        planner.register(self.table, batch.lazy());
        let rows = planner.query(self.statement.query.clone()).and_then(|it| Ok(it.collect()?));
        self.result.borrow_mut().write(rows.map_err(explain)?)
    }

    /// The next run's rows go to the same file.
    fn finish(&mut self) -> Result<()> {
        Ok(())
    }
}

/// Leaves out the query plan that polars adds to its errors.
fn explain(error: anyhow::Error) -> anyhow::Error {
    let message = error.to_string();
    let cause = message.lines().next().unwrap_or_default();
    // The columns that polars lists include those that the planner made up.
    let cause = match cause.split_once("unable to find column \"") {
        Some((start, rest)) => format!("{start}{}", rest.split("\"; valid").next().unwrap_or(rest)),
        None => cause.into(),
    };
    let hint = match cause.contains("not found") {
        true => "; `analyze query --tables` lists the tables and their columns",
        false => "",
    };
    anyhow!("cannot run the query: {cause}{hint}")
}
