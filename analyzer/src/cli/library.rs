use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

/// Print the path of libtracemalloc.so
///
/// If none is installed with analyze, the copy that it carries is unpacked under ~/.cache/tracemalloc.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  LD_PRELOAD=$(analyze lib) ./server")]
pub struct Args {}

pub fn run(_: Args, out: &mut dyn Write) -> anyhow::Result<ExitCode> {
    out.write_all(crate::record::library::find()?.as_os_str().as_bytes())?;
    writeln!(out)?;
    Ok(ExitCode::SUCCESS)
}
