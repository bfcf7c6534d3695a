//! Writes every table as `DIRECTORY/TABLE/run=NAME/part-0.parquet`, the layout that Hive set.

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use tracemalloc::output::text::printable;

use crate::args::{Inputs, Run};
use crate::scan::scan;
use crate::tables::{Destination, describe_all};

/// Readers skip a directory whose name starts with a dot, so none sees half a run.
struct Staging(tempfile::TempDir);

impl Destination for Staging {
    fn path(&self, table: &str) -> Option<PathBuf> {
        Some(self.0.path().join(table))
    }

    /// The directory's name gives the run.
    fn wants(&self, column: &str) -> bool {
        column != "run"
    }

    fn names(&self, _column: &str) -> bool {
        false
    }
}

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
    fs::create_dir_all(directory).with_context(cannot_write)?;
    for run in &inputs.runs {
        let staging = Staging(tempfile::tempdir_in(directory).with_context(cannot_write)?);
        scan(run, inputs, &staging)?;
        for table in tables {
            let (staged, place) = (staging.0.path().join(table), place(table, run));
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
