use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, ensure};

use super::common::{self, directory};
use super::naming::NamingArgs;
use super::twice::{Recording, Subject};
use super::{replaying, snapshot};
use crate::answer::cures::Progress;
use crate::answer::family;
use crate::answer::why::{self, Chosen, Why};
use crate::input::native::{is_same_run, peek, traces_beside};
use crate::measures::moments::{MOMENT_HELP, Moment};
use crate::output::{json, text};
use crate::replay::Options;
use crate::words::{bytes, file_name, shell_word};

/// Say why a program holds so much memory, and which tested cure gives it back
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze why -- ./server --port 8080    # record it until it ends or Ctrl-C, then answer
  analyze why --verify -- ./job          # also run it again under the best cure, and measure
  analyze why --pid 4242                 # a process that is running now
  analyze why trace.bin")]
pub struct Args {
    /// Traces, or directories of them; the answer is for the process with the most at stake
    /// [default: trace.bin and the other processes of its run]
    #[arg(value_name = "TRACE", conflicts_with = "command")]
    traces: Vec<PathBuf>,
    /// Answer from a snapshot of this running process, without testing cures
    #[arg(long, conflicts_with_all = ["traces", "command", "at", "library_dir"])]
    pid: Option<u32>,
    /// Do not pause the process for the snapshot; parts of its heap may then be unreadable
    #[arg(long, requires = "pid")]
    no_stop: bool,
    /// Run the command a second time, untraced, under the best cure, and measure its RSS
    #[arg(long, requires = "command")]
    verify: bool,
    /// Where to keep the command's trace [default: trace.bin]
    #[arg(short, long, value_name = "FILE", requires = "command")]
    output: Option<PathBuf>,
    #[arg(long, value_name = "MOMENT", help = format!("Judge this moment: {MOMENT_HELP}"))]
    at: Option<Moment>,
    /// Print JSON; the command's own output then goes to standard error
    #[arg(long)]
    json: bool,
    /// Look for the libraries of real allocators only in DIR (repeatable)
    #[arg(long, value_name = "DIR", value_parser = directory)]
    library_dir: Vec<PathBuf>,
    #[command(flatten)]
    naming: NamingArgs,
    /// The program to record, and its arguments
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

const USUAL_TRACE: &str = "trace.bin";

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let subject = (!args.command.is_empty()).then(|| Subject::new(&args.command, args.json));
    let output = args.output.as_deref().unwrap_or(Path::new(USUAL_TRACE));
    let recording = subject.as_ref().map(|subject| subject.record(output)).transpose()?;
    let chosen = args.choose(recording.as_ref())?;
    let options = Options {
        library_directories: args.library_dir.clone(),
        symbols: args.naming.options(),
        warn: Some(common::warn),
        progress: Some(replaying::show_progress),
        ..Options::default()
    };
    let mut why = Why::new(&chosen, &options, &replaying::INTERRUPTED, &mut |progress| {
        if let Progress::Begun { .. } = progress {
            replaying::catch_interrupt();
        }
    });
    why.advice.caveats.extend((chosen.among == 1).then(|| larger_relative(&chosen)).flatten());
    why.trace.take_if(|_| args.pid.is_some());
    if let Some((subject, recording)) = subject.zip(recording)
        && args.verify
        && !replaying::was_interrupted()
    {
        subject.verify(&chosen, recording.ended, &mut why.advice);
    }
    match args.json {
        true => json::write(out, &why)?,
        false => text::why::write(out, &why, !args.command.is_empty() && !args.verify)?,
    }
    Ok(replaying::status())
}

impl Args {
    fn choose(&self, recording: Option<&Recording>) -> Result<Chosen> {
        let (at, naming) = (self.at.as_ref(), &self.naming.options());
        if let Some(pid) = self.pid {
            let name = format!("process {pid}");
            let trace = snapshot::take(pid, !self.no_stop)?.into_trace(Path::new(&name))?;
            trace.meta.warnings.iter().for_each(|warning| common::warn(warning));
            return Chosen::only(trace, at, naming);
        }
        let paths = recording.map_or_else(|| self.paths(), |it| Ok(it.traces.clone()))?;
        why::choose(&paths, common::open_any, at, naming, common::warn)
    }

    fn paths(&self) -> Result<Vec<PathBuf>> {
        if !self.traces.is_empty() {
            return common::trace_files(&self.traces);
        }
        let usual = Path::new(USUAL_TRACE);
        ensure!(
            usual.exists(),
            "there is no {USUAL_TRACE} here; name a trace, or record one with `analyze why -- COMMAND`"
        );
        let own = peek(usual).unwrap_or_default();
        let others = traces_beside(usual).filter(|(_, other)| is_same_run(&own, other));
        Ok([usual.into()].into_iter().chain(others.map(|(path, _)| path)).collect())
    }
}

/// Points to another process of the run if that has a larger heap. The trace that the user named
/// may belong to a launcher, such as a shell.
fn larger_relative(Chosen { trace, judged, .. }: &Chosen) -> Option<String> {
    let family = family::survey(trace, judged.frag.summary.peak_heap_bytes.unwrap_or(u64::MAX));
    let largest = family.larger.first()?;
    Some(format!(
        "Another process of this run, {}, has a larger heap ({}): see `analyze why {}`.",
        file_name(&largest.executable),
        bytes(largest.peak_heap_bytes),
        shell_word(&largest.path)
    ))
}
