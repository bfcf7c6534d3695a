use std::fs::{File, Permissions};
use std::io::{BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use super::common::{is_dash, warn};
use super::destination::{report_written, require_writable, temporary_beside};
use crate::input::native;
use crate::record::steering::{Steering, trace_of_process};

/// Steer a running recording: set a marker, pause, resume, or save a copy
///
/// The program gets no signal and is never stopped. Only the owner of its trace can do this.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze control 4242 mark deployed    # then: analyze frag --at deployed
  analyze control 4242 save noon.bin
  analyze control trace.bin resume      # after analyze record --paused")]
pub struct Args {
    /// The recorded process, or its trace
    #[arg(value_name = "PID")]
    target: PathBuf,
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Name this moment, for --at
    Mark {
        /// What to call it
        #[arg(value_parser = clap::builder::NonEmptyStringValueParser::new())]
        name: String,
    },
    /// Stop recording new blocks; frees are still recorded
    Pause,
    /// Record new blocks again
    Resume,
    /// Write a copy of the trace so far, as one self-contained file
    Save {
        /// Where to write it
        file: PathBuf,
    },
}

pub fn run(Args { target, action }: Args, _: &mut dyn Write) -> Result<ExitCode> {
    let pid = target.to_str().and_then(|text| text.parse().ok());
    let find = || {
        let trace = pid.map_or_else(|| Ok(target.canonicalize()?), trace_of_process)?;
        anyhow::Ok((Steering::of_running(&trace)?, trace))
    };
    let (steering, trace) = find().with_context(|| match pid {
        Some(pid) => format!("cannot steer process {pid}"),
        None => format!("cannot steer {}", target.display()),
    })?;
    match action {
        Action::Mark { name } => steering.mark(&name)?,
        Action::Pause => steering.set_paused(true),
        Action::Resume => steering.set_paused(false),
        Action::Save { file } => save(&trace, &file)?,
    }
    Ok(ExitCode::SUCCESS)
}

fn save(trace: &Path, path: &Path) -> Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    ensure!(!is_dash(path), "a trace cannot go to standard output; name a file");
    require_writable(path)?;
    // A trace that was recorded directly names its rings file. A saved copy does not.
    let is_copy = || path.is_file() && native::peek(path).is_ok_and(|it| it.rings.is_empty());
    ensure!(
        path.symlink_metadata().is_err() || is_copy(),
        "{}: it exists, and is no earlier copy; name a new file",
        cannot_write()
    );
    let copy = temporary_beside(path).with_context(cannot_write)?;
    // A trace holds the program's command line.
    copy.as_file().set_permissions(Permissions::from_mode(0o600))?;
    let mut out = BufWriter::with_capacity(1 << 16, copy);
    let is_fresh = native::save(&File::open(trace)?, trace, &mut out).with_context(cannot_write)?;
    let copy = out.into_inner().map_err(|error| error.into_error()).with_context(cannot_write)?;
    let size = copy.persist(path).with_context(cannot_write)?.metadata()?.len();
    if !is_fresh {
        warn(
            "the process's memory could not be measured now, so the copy has only earlier figures",
        );
    }
    report_written(path, size);
    Ok(())
}
