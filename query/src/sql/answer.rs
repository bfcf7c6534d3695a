//! The result of a query, in memory or in a temporary file.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::path::Path;

use anyhow::Result;
use polars::prelude::{DataFrame, ParquetReader, SerReader};

use crate::parquet::{self, BATCH_ROWS};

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
    pub fn in_memory(rows: DataFrame, complete: Option<bool>) -> Answer {
        Answer { complete, len: rows.height(), header: rows.clear(), rows: Rows::InMemory(rows) }
    }

    pub fn in_file(path: &Path, complete: Option<bool>) -> Result<Answer> {
        let mut reader = ParquetReader::new(File::open(path)?);
        let (len, header) = (reader.num_rows()?, reader.with_slice(Some((0, 0))).finish()?);
        Ok(Answer { complete, len, header, rows: Rows::InFile(File::open(path)?) })
    }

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

    pub fn write_parquet(&self, limit: usize, out: &mut dyn Write) -> Result<()> {
        if let Rows::InFile(file) = &self.rows
            && limit >= self.len
        {
            let mut file = file;
            return Ok(file.rewind().and_then(|()| io::copy(&mut file, out)).map(drop)?);
        }
        let mut writer = parquet::writer(out, self.header.schema())?;
        for batch in self.batches(limit) {
            writer.write_batch(&batch?)?;
        }
        Ok(writer.finish().map(drop)?)
    }
}
