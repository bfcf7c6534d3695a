//! Writes every table as `DIRECTORY/TABLE/run=NAME/part-0.parquet`, the layout that Hive set.

use std::fs;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail};
use tracemalloc::output::text::printable;

use crate::args::{Inputs, Run};
use crate::parquet::ParquetFile;
use crate::scan::scan;
use crate::tables::{Wanted, describe_all};

fn partition(run: &Run) -> String {
    let escape = |character: char| match character {
        '-' | '_' | '.' => character.into(),
        _ if character.is_ascii_alphanumeric() || !character.is_ascii() => character.into(),
        _ => format!("%{:02X}", u32::from(character)),
    };
    format!("run={}", run.name.chars().map(escape).collect::<String>())
}

pub fn export(inputs: &Inputs, directory: &Path, out: &mut dyn Write) -> Result<()> {
    let tables = describe_all().map(|table| table.name);
    let place = |table: &str, run| directory.join(table).join(partition(run));
    let cannot_write = || format!("cannot write in {}", directory.display());
    for run in &inputs.runs {
        if let Some(taken) = tables.iter().map(|table| place(table, run)).find(|it| it.exists()) {
            bail!("{} exists; name this run with --run, or remove the old one", taken.display());
        }
    }
    // The directory's name gives the run.
    let wanted = Wanted { tables: &tables, column: &|column| column != "run", named: &|_| false };
    fs::create_dir_all(directory).with_context(cannot_write)?;
    for run in &inputs.runs {
        // Readers skip it, since its name starts with a dot, so none sees half a file.
        let staging = tempfile::tempdir_in(directory).with_context(cannot_write)?;
        let sink = |table: &str| Box::new(ParquetFile::new(staging.path().join(table))) as _;
        scan(run, inputs, &wanted, &sink)?;
        for table in tables {
            let (staged, place) = (staging.path().join(table), place(table, run));
            fs::create_dir_all(&place)
                .and_then(|()| fs::rename(staged, place.join("part-0.parquet")))
                .with_context(cannot_write)?;
        }
        let written =
            format!("wrote {}", place(&format!("{{{}}}", tables.join(",")), run).display());
        writeln!(out, "{}", printable(&written))?;
    }
    Ok(())
}
