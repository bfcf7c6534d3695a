//! Gathers one run's rows of one table into batches.

use anyhow::Result;
use polars::prelude::{
    BooleanChunked, DataFrame, Int64Chunked, IntoColumn, NewChunkedArray, StringChunked,
};
use tracemalloc::cli::common::warn;
use tracemalloc::input::Features;

use super::{Column, Row, Value};
use crate::parquet::{BATCH_ROWS, Sink};

/// How much of the tables to make.
pub struct Wanted<'a> {
    pub tables: &'a [&'a str],
    pub column: &'a dyn Fn(&str) -> bool,
    /// Whether the user named a column, and so should hear if it is unknown.
    pub named: &'a dyn Fn(&str) -> bool,
}

pub struct Table<'a, R: Row> {
    layout: Layout<'a, R>,
    sink: Box<dyn Sink + 'a>,
    rows: Vec<R>,
}

struct Layout<'a, R: Row> {
    run: Option<&'a str>,
    columns: Vec<&'static Column<R>>,
    has: Features,
}

impl<'a, R: Row> Table<'a, R> {
    pub fn new(run: &'a str, has: Features, wanted: &Wanted, sink: Box<dyn Sink + 'a>) -> Self {
        let columns: Vec<_> = R::COLUMNS.iter().filter(|it| (wanted.column)(it.name)).collect();
        for unknown in columns.iter().filter(|it| (wanted.named)(it.name) && !(it.is_known)(&has)) {
            warn(&format!("{run} does not record {}.{}, so it is null", R::TABLE, unknown.name));
        }
        // Without any column, rows could not be counted.
        let run = ((wanted.column)("run") || columns.is_empty()).then_some(run);
        Table { layout: Layout { run, columns, has }, sink, rows: Vec::new() }
    }

    #[inline]
    pub fn push(&mut self, row: R) -> Result<()> {
        if self.rows.len() == BATCH_ROWS {
            self.sink.write(self.layout.frame(&self.rows))?;
            self.rows.clear();
        }
        self.rows.push(row);
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.sink.write(self.layout.frame(&self.rows))?;
        self.sink.finish()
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
        DataFrame::new(rows.len(), run.into_iter().chain(columns).collect())
            .expect("the columns have one length and different names")
    }
}
