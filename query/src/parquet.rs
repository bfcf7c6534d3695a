//! Writes Parquet a batch at a time.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use polars::io::parquet::write::BatchedWriter;
use polars::prelude::{DataFrame, ParquetCompression, ParquetWriter, Schema};

pub const BATCH_ROWS: usize = 1 << 18;

/// Takes the batches of a table, of which there is at least one.
pub trait Sink {
    fn write(&mut self, batch: DataFrame) -> Result<()>;

    fn finish(&mut self) -> Result<()>;
}

pub fn writer<W: Write>(output: W, schema: &Schema) -> Result<BatchedWriter<W>> {
    Ok(ParquetWriter::new(output)
        .with_compression(ParquetCompression::Zstd(None))
        .batched(schema)?)
}

/// A file that takes its columns from the first batch.
pub struct ParquetFile {
    path: PathBuf,
    writer: Option<BatchedWriter<File>>,
}

impl ParquetFile {
    pub fn new(path: PathBuf) -> ParquetFile {
        ParquetFile { path, writer: None }
    }

    fn cannot_write(&self) -> String {
        format!("cannot write {}", self.path.display())
    }
}

impl Sink for ParquetFile {
    fn write(&mut self, mut batch: DataFrame) -> Result<()> {
        let mut write = || -> Result<()> {
            let open = match &mut self.writer {
                Some(open) => open,
                None => self.writer.insert(writer(File::create(&self.path)?, batch.schema())?),
            };
            batch.rechunk_mut();
            Ok(open.write_batch(&batch)?)
        };
        write().with_context(|| self.cannot_write())
    }

    fn finish(&mut self) -> Result<()> {
        let finished = self.writer.take().map(|writer| writer.finish()).transpose();
        finished.map(drop).with_context(|| self.cannot_write())
    }
}
