//! Shows a query's answer as a table, CSV, JSON or Parquet.

use std::io::Write;

use anyhow::Result;
use polars::prelude::{AnyValue, DataFrame};
use serde::ser::{Error, SerializeSeq};
use serde::{Serialize, Serializer};
use serde_json::{Map, Value};
use tracemalloc::output::text::{Table, count};
use tracemalloc::output::{csv, json};

use crate::sql::Answer;
use crate::tables::describe_all;

const TABLE_ROWS: usize = 50;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Table,
    Csv,
    Json,
    Parquet,
}

pub fn print(
    answer: &Answer,
    format: Format,
    top: Option<usize>,
    out: &mut dyn Write,
) -> Result<()> {
    let limit = top.unwrap_or(if format == Format::Table { TABLE_ROWS } else { usize::MAX });
    let rows = Rows { answer, limit };
    match format {
        Format::Table => rows.table(out)?,
        Format::Csv => rows.csv(out)?,
        Format::Json => {
            #[derive(Serialize)]
            struct Body<'a> {
                complete: Option<bool>,
                columns: Vec<&'a str>,
                rows: Rows<'a>,
            }
            json::write(out, &Body { complete: answer.complete, columns: rows.names(), rows })?
        }
        Format::Parquet => answer.write_parquet(limit, out)?,
    }
    Ok(out.flush()?)
}

struct Rows<'a> {
    answer: &'a Answer,
    limit: usize,
}

fn plain(value: AnyValue) -> Value {
    match value {
        AnyValue::Null => Value::Null,
        AnyValue::Boolean(flag) => flag.into(),
        AnyValue::UInt64(number) => number.into(),
        AnyValue::List(items) => items.rechunk().iter().map(plain).collect(),
        _ if value.is_integer() => value.extract::<i64>().into(),
        _ if value.is_float() => value.extract::<f64>().into(),
        _ => value.str_value().into(),
    }
}

fn row(batch: &DataFrame, index: usize) -> Result<Vec<Value>> {
    batch.columns().iter().map(|column| Ok(plain(column.get(index)?))).collect()
}

impl<'a> Rows<'a> {
    fn names(&self) -> Vec<&'a str> {
        self.answer.header.columns().iter().map(|column| column.name().as_str()).collect()
    }

    fn for_each(&self, mut visit: impl FnMut(Vec<Value>) -> Result<()>) -> Result<()> {
        self.answer.batches(self.limit).try_for_each(|batch| {
            let batch = batch?;
            (0..batch.height()).try_for_each(|index| visit(row(&batch, index)?))
        })
    }

    fn table(&self, out: &mut dyn Write) -> Result<()> {
        let types = self.answer.header.dtypes();
        let alignments = types.iter().map(|it| if it.is_primitive_numeric() { ">" } else { "" });
        let mut table = Table::new(&alignments.collect::<Vec<_>>());
        table.row(self.names());
        self.for_each(|row| {
            table.row(row.into_iter().map(|value| match value {
                Value::String(text) => text,
                other => other.to_string(),
            }));
            Ok(())
        })?;
        write!(out, "{table}")?;
        if let Some(more @ 1..) = self.answer.len.checked_sub(self.limit) {
            writeln!(out, "  … and {} more; --top or --csv shows them", count(more as u64))?;
        }
        Ok(())
    }

    fn csv(&self, out: &mut dyn Write) -> Result<()> {
        let mut write_row = |row: Vec<Value>| {
            let fields = row.iter().map(|value| match value {
                Value::Null => "".into(),
                Value::String(text) => csv::text_field(text),
                Value::Array(_) => csv::text_field(&value.to_string()).into_owned().into(),
                _ => value.to_string().into(),
            });
            Ok(writeln!(out, "{}", fields.collect::<Vec<_>>().join(","))?)
        };
        write_row(self.names().into_iter().map(Value::from).collect())?;
        self.for_each(write_row)
    }
}

impl Serialize for Rows<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (mut list, names) = (serializer.serialize_seq(None)?, self.names());
        for batch in self.answer.batches(self.limit) {
            let batch = batch.map_err(Error::custom)?;
            for index in 0..batch.height() {
                let values = row(&batch, index).map_err(Error::custom)?;
                let names = names.iter().map(|&name| name.into());
                list.serialize_element(&names.zip(values).collect::<Map<_, _>>())?;
            }
        }
        list.end()
    }
}

pub fn list_tables(format: Format, out: &mut dyn Write) -> Result<()> {
    if format == Format::Json {
        return Ok(json::write(out, &serde_json::json!({ "tables": describe_all() }))?);
    }
    for description in describe_all() {
        let mut table = Table::new(&["", "", ""]);
        for (column, kind) in description.columns.iter().zip(description.empty.dtypes()) {
            table.row([column.name, &kind.to_string(), column.about]);
        }
        writeln!(out, "{}: {}\n{table}", description.name, description.about)?;
    }
    Ok(())
}
