//! Runs a query over temporary Parquet files, which hold only the tables and columns that it names.

mod aggregate;
mod plan;
mod statement;
mod syntax;

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use polars::prelude::{
    DataFrame, IntoLazy, LazyFrame, ParquetReader, ParquetWriteOptions, ScanArgsParquet, SerReader,
};
use tempfile::TempDir;

use crate::args::Inputs;
use crate::scan::scan;
use crate::tables::{Destination, describe_all};
use plan::Planner;
use statement::Statement;

const BATCH_ROWS: usize = 1 << 18;

pub struct Answer {
    /// Whether every trace is. `None` if the query reads none.
    pub complete: Option<bool>,
    pub len: usize,
    /// No rows, only the columns.
    pub header: DataFrame,
    rows: Rows,
}

enum Rows {
    InMemory(DataFrame),
    InFile(File),
}

impl Answer {
    /// The first `limit` rows.
    pub fn batches(&self, limit: usize) -> impl Iterator<Item = Result<DataFrame>> {
        let end = self.len.min(limit);
        (0..end).step_by(BATCH_ROWS).map(move |start| {
            let len = BATCH_ROWS.min(end - start);
            let mut batch = match &self.rows {
                Rows::InMemory(frame) => frame.slice(start as i64, len),
                Rows::InFile(file) => {
                    ParquetReader::new(file.try_clone()?).with_slice(Some((start, len))).finish()?
                }
            };
            batch.rechunk_mut();
            Ok(batch)
        })
    }
}

/// The files of one run.
struct Scratch<'a> {
    statement: &'a Statement,
    directory: &'a Path,
    run: usize,
}

impl Destination for Scratch<'_> {
    fn path(&self, table: &str) -> Option<PathBuf> {
        let name = format!("{table}-{}.parquet", self.run);
        self.statement.names(table).then(|| self.directory.join(name))
    }

    fn wants(&self, column: &str) -> bool {
        self.statement.may_read(column)
    }

    fn names(&self, column: &str) -> bool {
        self.statement.names(column)
    }
}

pub fn run(sql: &str, inputs: &Inputs) -> Result<Answer> {
    let statement = &Statement::new(sql).context("cannot read the query")?;
    // On empty tables, so that a typing error does not wait for the traces.
    let mut rehearsal = Planner::default();
    for table in describe_all() {
        rehearsal.register(table.name, table.empty.lazy());
    }
    let rehearsed = rehearsal.query(statement.query.clone());
    rehearsed.and_then(|mut query| Ok(query.collect_schema()?)).map_err(explain)?;

    let scratch = TempDir::new().context("cannot make a temporary directory; set TMPDIR")?;
    let files = |run| Scratch { statement, directory: scratch.path(), run };
    let mut complete = None;
    if describe_all().iter().any(|table| statement.names(table.name)) {
        for (number, run) in inputs.runs.iter().enumerate() {
            complete = Some(scan(run, inputs, &files(number))? && complete != Some(false));
        }
    }
    let mut planner = Planner::default();
    for table in describe_all() {
        if let Some(paths) = (0..inputs.runs.len()).map(|run| files(run).path(table.name)).collect()
        {
            let options = ScanArgsParquet { glob: false, low_memory: true, ..Default::default() };
            planner.register(table.name, LazyFrame::scan_parquet_files(paths, options)?);
        }
    }
    let query = planner.query(statement.query.clone()).map_err(explain)?;
    let result = scratch.path().join("result.parquet");
    answer(query, (!planner.combines_rows).then_some(&result), complete).map_err(explain)
}

/// With a `file`, the rows are streamed to it, unless polars cannot stream some function.
fn answer(query: LazyFrame, file: Option<&PathBuf>, complete: Option<bool>) -> Result<Answer> {
    let options = ParquetWriteOptions { maintain_order: true, ..Default::default() };
    if let Some(path) = file
        && query.clone().sink_parquet(path, options, None).is_ok()
    {
        let mut reader = ParquetReader::new(File::open(path)?);
        let (len, header) = (reader.num_rows()?, reader.with_slice(Some((0, 0))).finish()?);
        return Ok(Answer { complete, len, header, rows: Rows::InFile(File::open(path)?) });
    }
    let frame = query.collect()?;
    Ok(Answer { complete, len: frame.height(), header: frame.clear(), rows: Rows::InMemory(frame) })
}

/// Leaves out the query plan that polars adds to its errors.
fn explain(error: anyhow::Error) -> anyhow::Error {
    let message = error.to_string();
    let cause = message.lines().next().unwrap_or_default();
    let hint = match cause.contains("not found") {
        true => "; `analyze query --tables` lists the tables and their columns",
        false => "",
    };
    anyhow!("cannot run the query: {cause}{hint}")
}
