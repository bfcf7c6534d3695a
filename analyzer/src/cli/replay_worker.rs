use std::io::Write;
use std::process::ExitCode;

/// Repeats a trace's calls on one real allocator, for `analyze replay`.
#[derive(clap::Args)]
pub struct Args {}

/// A real worker starts before `main`, while the heap is untouched, and never gets here.
pub fn run(_args: Args, _out: &mut dyn Write) -> anyhow::Result<ExitCode> {
    anyhow::bail!("only `analyze replay` can start a worker; see `analyze replay --help`")
}
