//! The flags of every command that names code.

use std::path::PathBuf;

use super::common;
use crate::symbols::{self, Pattern};

#[derive(clap::Args, Debug, Clone, Default)]
pub struct NamingArgs {
    /// Look for programs, libraries and debug files under DIR first
    #[arg(long, value_name = "DIR", value_parser = directory)]
    sysroot: Option<PathBuf>,
    /// Blame the caller of this function or library instead; * matches any text (repeatable)
    #[arg(long, value_name = "NAME")]
    skip: Vec<Pattern>,
}

impl NamingArgs {
    /// Missing and rebuilt files are reported on stderr.
    pub fn options(&self) -> symbols::Options {
        let NamingArgs { sysroot, skip } = self.clone();
        symbols::Options { sysroot, skip, warn: Some(common::warn) }
    }

    /// For a command that names no code `when` its other flags are as they are.
    pub fn warn_of_unused(&self, when: &str) {
        let flags = [("--sysroot", self.sysroot.is_some()), ("--skip", !self.skip.is_empty())];
        common::warn_of_unused(&flags, when);
    }
}

pub fn directory(path: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(path))
        .filter(|path| path.is_dir())
        .ok_or("there is no such directory; check its name")
}
