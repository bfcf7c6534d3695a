//! Writes one run's rows of one table to a Parquet file, a batch at a time.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use polars::io::parquet::write::BatchedWriter;
use polars::prelude::{
    BooleanChunked, DataFrame, Int64Chunked, IntoColumn, NewChunkedArray, ParquetCompression,
    ParquetWriter, Schema, StringChunked,
};
use tracemalloc::cli::common::warn;
use tracemalloc::input::Features;

use super::{Column, Row, Value};

const BATCH_ROWS: usize = 1 << 18;

/// Where the tables of one run go, and how much of them.
pub trait Destination {
    /// `None` if the table is not wanted.
    fn path(&self, table: &str) -> Option<PathBuf>;

    fn wants(&self, column: &str) -> bool;

    /// Whether the user named the column, and so should hear if it is unknown.
    fn names(&self, column: &str) -> bool;
}

pub fn parquet_writer<W: Write>(output: W, schema: &Schema) -> Result<BatchedWriter<W>> {
    Ok(ParquetWriter::new(output)
        .with_compression(ParquetCompression::Zstd(None))
        .batched(schema)?)
}

pub struct Table<'a, R: Row> {
    path: PathBuf,
    layout: Layout<'a, R>,
    writer: BatchedWriter<File>,
    rows: Vec<R>,
}

struct Layout<'a, R: Row> {
    run: Option<&'a str>,
    columns: Vec<&'static Column<R>>,
    has: Features,
}

impl<'a, R: Row> Table<'a, R> {
    /// `None` if the table is not wanted.
    pub fn create(to: &dyn Destination, run: &'a str, has: Features) -> Result<Option<Self>> {
        let Some(path) = to.path(R::TABLE) else { return Ok(None) };
        let columns: Vec<_> = R::COLUMNS.iter().filter(|it| to.wants(it.name)).collect();
        for unknown in columns.iter().filter(|it| to.names(it.name) && !(it.is_known)(&has)) {
            let (table, column) = (R::TABLE, unknown.name);
            warn(&format!("{run} does not record {table}.{column}, so it is null"));
        }
        // Without any column, rows could not be counted.
        let run = (to.wants("run") || columns.is_empty()).then_some(run);
        let layout = Layout { run, columns, has };
        let create = || parquet_writer(File::create(&path)?, layout.frame(&[]).schema());
        let writer = create().with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Some(Table { path, layout, writer, rows: Vec::new() }))
    }

    #[inline]
    pub fn push(&mut self, row: R) -> Result<()> {
        if self.rows.len() == BATCH_ROWS {
            self.flush(false)?;
        }
        self.rows.push(row);
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.flush(true)
    }

    fn flush(&mut self, last: bool) -> Result<()> {
        let mut written = self.writer.write_batch(&self.layout.frame(&self.rows));
        self.rows.clear();
        if last {
            written = written.and_then(|()| self.writer.finish().map(drop));
        }
        written.with_context(|| format!("cannot write {}", self.path.display()))
    }
}

/// The table with all its columns and no rows.
pub fn empty<R: Row>() -> DataFrame {
    let columns = R::COLUMNS.iter().collect();
    Layout::<R> { run: Some(""), columns, has: Features::default() }.frame(&[])
}

impl<R: Row> Layout<'_, R> {
    fn frame(&self, rows: &[R]) -> DataFrame {
        let run = self.run.map(|run| {
            StringChunked::from_iter_values("run".into(), rows.iter().map(|_| run)).into_column()
        });
        let columns = self.columns.iter().map(|column| {
            let (name, known) = (column.name.into(), (column.is_known)(&self.has));
            let rows = rows.iter().map(|row| known.then_some(row));
            match column.value {
                Value::Number(get) => {
                    let numbers = rows.map(|row| Some(get(row?)?.min(i64::MAX as u64) as i64));
                    Int64Chunked::from_iter_options(name, numbers).into_column()
                }
                Value::Text(get) => {
                    StringChunked::from_iter_options(name, rows.map(|row| get(row?))).into_column()
                }
                Value::Flag(get) => {
                    BooleanChunked::from_iter_options(name, rows.map(|row| row.map(get)))
                        .into_column()
                }
            }
        });
        DataFrame::new(run.into_iter().chain(columns).collect())
            .expect("the columns have one length and different names")
    }
}
