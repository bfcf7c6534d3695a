use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};

use super::common::{self, directory};
use crate::input::{Ending, Trace, native};
use crate::symbols::store::{Names, is_locked};
use crate::symbols::{Options, Symbols};
use crate::words::{count, printable};

/// Store function names and lines in a trace, so that it can be read without the binaries
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
pub struct Args {
    /// The traces to store names in
    #[arg(value_name = "TRACE", default_value = "trace.bin")]
    traces: Vec<PathBuf>,
    /// Write a copy here, and leave the trace as it is
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Look for programs, libraries and debug files under DIR first
    #[arg(long, value_name = "DIR", value_parser = directory)]
    sysroot: Option<PathBuf>,
}

const EXAMPLE: &str = "\
Example:
  analyze symbolize trace*.bin    # before a rebuild, or before the traces move elsewhere";

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    if args.output.is_some() && args.traces.len() > 1 {
        bail!("-o takes the copy of one trace; name only one, or leave -o out");
    }
    let options = Options { sysroot: args.sysroot, skip: Vec::new(), warn: Some(common::warn) };
    for path in &args.traces {
        let trace = common::open_any(path)?;
        let destination = args.output.as_ref().unwrap_or(path);
        let names = symbolize(&trace, destination, &options)
            .with_context(|| format!("cannot store names in {}", destination.display()))?;
        writeln!(
            out,
            "{}: {} of {} return addresses have a name",
            printable(&destination.to_string_lossy()),
            count(names.named as u64),
            count(names.addresses as u64)
        )?;
    }
    Ok(ExitCode::SUCCESS)
}

fn symbolize(trace: &Trace, destination: &Path, options: &Options) -> Result<Names> {
    let Trace { path, meta, .. } = trace;
    if !path.is_file() || !native::recognises(&File::open(path)?) {
        bail!(
            "only a plain file from `analyze record` can take them; unpack it, or record the program"
        );
    }
    if native::has_head(path) {
        bail!("it is being folded; store them in a copy from `analyze control PID save FILE`");
    }
    if !meta.has.stacks {
        bail!("the trace has no call stacks; record it without TRACEMALLOC_STACKS=0");
    }
    let in_place = destination.canonicalize().ok() == Some(path.canonicalize()?);
    let is_copy = || native::peek(destination).is_ok_and(|other| other.id == meta.process.id);
    if common::is_dash(destination) || !in_place && destination.exists() && !is_copy() {
        bail!("-o needs the name of a new file, or of an earlier copy of this trace");
    }
    let unfinished = meta.ending == Ending::Unfinished;
    // A program that closes every descriptor drops the lock until its next write.
    let alive = || Path::new("/proc").join(meta.process.pid.to_string()).exists();
    if in_place && (is_locked(path) || unfinished && alive()) {
        bail!("its program is still writing it; write a copy beside it with -o");
    }
    let names = Names::resolve(&Symbols::new(&meta.stacks, options));
    names.store(path, destination)?;
    if unfinished && !meta.process.rings.is_empty() {
        common::warn(&format!(
            "keep {} beside the trace: it holds the last calls",
            meta.process.rings
        ));
    }
    Ok(names)
}
