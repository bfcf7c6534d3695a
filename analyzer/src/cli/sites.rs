use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use super::common;
use crate::symbols::{self, Pattern};

// Flattened into every command that names code.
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
}

pub fn directory(path: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(path)).filter(|path| path.is_dir()).ok_or("there is no such directory")
}

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    naming: NamingArgs,
}

pub fn run(args: Args, _out: &mut dyn Write) -> anyhow::Result<ExitCode> {
    let _ = args.naming.options();
    anyhow::bail!("this command is not built yet")
}
