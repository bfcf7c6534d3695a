use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;

use crate::record::library;

/// Print the path of libtracemalloc.so, or of the library that trims
///
/// If none is installed with analyze, the copy that it carries is unpacked: the tracer under
/// ~/.cache/tracemalloc, and the other under ~/.local/share/tracemalloc.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  LD_PRELOAD=$(analyze lib) ./server
  LD_PRELOAD=$(analyze lib --trim) MALLOC_TRIM_PERIOD=10s ./server")]
pub struct Args {
    /// Print the library that makes glibc give free pages back every second, and records nothing
    #[arg(long)]
    trim: bool,
}

pub fn run(args: Args, out: &mut dyn Write) -> anyhow::Result<ExitCode> {
    let path = if args.trim { library::find_trim() } else { library::find() }?;
    out.write_all(path.as_os_str().as_bytes())?;
    writeln!(out)?;
    Ok(ExitCode::SUCCESS)
}
