use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use super::common::{say, warn};
use super::destination::{require_trace_destination, save_trace};
use crate::snapshot::Snapshot;
use crate::words::{bytes, counted, duration, shell_word};

/// Read the heap of a running process, or of a core file, into a trace
///
/// Nothing is loaded into the process, and it needs no debug symbols. Blocks are grouped by C++
/// class or by size. None of their contents is saved.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze snapshot --pid 4242 -o monday.bin
  analyze diff monday.bin friday.bin          # what grew
  analyze snapshot --core core.4242")]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub struct Args {
    /// The process to read
    #[arg(short, long, group = "source")]
    pid: Option<u32>,
    /// A core file, from the kernel or from gcore
    #[arg(long, value_name = "FILE", group = "source")]
    core: Option<PathBuf>,
    /// Do not pause the process; parts of the heap that change meanwhile may be unreadable
    #[arg(long, conflicts_with = "core")]
    no_stop: bool,
    /// Where to write the trace; an existing file is renamed to FILE.old
    #[arg(short, long, value_name = "FILE", default_value = "snapshot.bin")]
    output: PathBuf,
}

pub fn run(args: Args, _: &mut dyn Write) -> Result<ExitCode> {
    require_trace_destination(&args.output)?;
    let snapshot = match (args.pid, &args.core) {
        (Some(pid), _) => take(pid, !args.no_stop)?,
        (None, core) => {
            let core = core.as_deref().context("name a process or a core file")?;
            let is_same =
                core.canonicalize().is_ok_and(|it| args.output.canonicalize().ok() == Some(it));
            ensure!(!is_same, "-o names the core file itself; name another file");
            Snapshot::of_core(core)?
        }
    };
    snapshot.warnings.iter().for_each(|warning| warn(warning));
    let size = save_trace(&args.output, |file| Ok(snapshot.write(file).map(drop)?))?;
    let contents = snapshot.in_use().map(|(blocks, in_use)| {
        format!(": {} in use, in {}", bytes(in_use), counted(blocks, "block"))
    });
    let name = args.output.to_string_lossy();
    say(&format!("wrote {name} ({}){}", bytes(size), contents.unwrap_or_default()));
    say(&format!("next: analyze frag {}", shell_word(&name)));
    Ok(ExitCode::SUCCESS)
}

/// Takes a snapshot, and says how long the process stood still.
pub(super) fn take(pid: u32, stops: bool) -> Result<Snapshot> {
    let snapshot = Snapshot::of_process(pid, stops)?;
    if let Some(time) = snapshot.stopped_for {
        say(&format!("process {pid} was stopped for {}", duration(time.as_nanos() as u64)));
    }
    Ok(snapshot)
}
