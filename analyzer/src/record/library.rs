//! Finds `libtracemalloc.so`.

use std::path::PathBuf;

use anyhow::{Context, Result};

const NAME: &str = "libtracemalloc.so";

pub fn find() -> Result<PathBuf> {
    let directory = std::env::current_exe()?.with_file_name("");
    Some(directory.join(NAME)).filter(|path| path.is_file()).context("no library")
}
