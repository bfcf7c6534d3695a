use std::ffi::OsString;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use tracemalloc_heaps::{Spec, parse_size};
use tracemalloc_trace::Sample;

use super::common::{say, warn};
use super::destination::require_trace_file;
use crate::allocators;
use crate::record::child::{Child, end_as};
use crate::record::keep::{Keeping, Scope, last_resort};
use crate::record::outcome::{self, Outcome};
use crate::record::watch::Watch;
use crate::record::{accesses, library, perf_maps, preload, program};
use crate::words::{bytes, count, parse_time, shell_word};

/// Run a program and record its allocations, or attach to one that is running
///
/// Each option sets the TRACEMALLOC_ variable of its name. Signals are passed on to the program,
/// and analyze ends as the program does.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze record -- ./server --port 8080
  analyze record --heap first-fit:limit=4M -o small.bin -- ./firmware-sim
  analyze record --pid 4242 --duration 30s")]
pub struct Args {
    /// Where to write the trace; %p is the process id and %e the program's name [default:
    /// trace.bin]
    #[arg(short, long, visible_alias = "out", value_name = "FILE")]
    output: Option<PathBuf>,
    /// Serve malloc from an embedded heap, such as first-fit or tlsf:limit=1M [default: system]
    #[arg(long, value_name = "NAME", value_parser = heap)]
    heap: Option<String>,
    /// Frames to keep of each call stack; 0 for none [default: 64]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(0..=256))]
    stacks: Option<u16>,
    /// Record only the blocks on 1 page in N, and large ones: cheap enough for production [default: 1]
    #[arg(long, value_name = "N", value_parser = sample, conflicts_with_all = ["heap", "timing", "accesses"])]
    sample: Option<u64>,
    /// Record when each call starts and ends
    #[arg(long, value_name = "on|off", value_parser = ["on", "off"], hide_possible_values = true, num_args = 0..=1, require_equals = true, default_missing_value = "on")]
    timing: Option<String>,
    /// Whether to trace the program's child processes too [default: on]
    #[arg(long, value_name = "on|off", value_parser = ["on", "off"], hide_possible_values = true)]
    children: Option<String>,
    /// Whether call stacks include Python's functions and lines [default: on]
    #[arg(long, value_name = "on|off", value_parser = ["on", "off"], hide_possible_values = true)]
    python: Option<String>,
    /// Whether to record Python's allocator for small objects as a pool [default: on]
    #[arg(long, value_name = "on|off", value_parser = ["on", "off"], hide_possible_values = true)]
    pymalloc: Option<String>,
    /// Which thread compresses the trace: the one that allocates, or an extra one [default: inline]
    #[arg(long, value_name = "inline|thread", value_parser = ["inline", "thread"], hide_possible_values = true)]
    writer: Option<String>,
    /// Stop recording when the trace has this size, such as 500M
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,
    /// Keep the live blocks and only this much of the latest events, such as 256M
    #[arg(long, value_name = "SIZE", value_parser = super::keep::size, conflicts_with = "accesses")]
    keep: Option<u64>,
    /// Record no new block until `analyze control PID resume`
    #[arg(long, conflicts_with = "accesses")]
    paused: bool,
    /// Record loads and stores too, with Valgrind; thousands of times slower
    #[arg(long, conflicts_with_all = ["timing", "children", "writer", "max_size"])]
    accesses: bool,
    /// Attach to this process, and record until Ctrl-C or its exit; after Ctrl-C it runs on
    /// untraced
    #[arg(short, long, conflicts_with_all = ["command", "heap", "children", "writer", "accesses", "sample", "keep", "paused", "python", "pymalloc"])]
    pid: Option<u32>,
    /// With --pid: detach after this time, such as 30s or 10m
    #[arg(long, value_name = "TIME", value_parser = duration, conflicts_with = "command")]
    duration: Option<Duration>,
    /// With --pid: attach even though a seccomp filter could kill the process for it
    #[arg(long, conflicts_with = "command")]
    despite_seccomp: bool,
    /// Do not say what to run next
    #[arg(long, hide = true)]
    no_hint: bool,
    /// The program and its arguments
    #[arg(required_unless_present = "pid", trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

fn heap(name: &str) -> Result<String, String> {
    match name {
        "system" => Ok(name.into()),
        _ if allocators::named(name).is_some() => Err("it is no embedded heap; leave out --heap, and name any other allocator's library in LD_PRELOAD".into()),
        _ => Spec::parse_live(name).map(|_| name.into()).map_err(|error| error.to_string()),
    }
}

fn sample(text: &str) -> Result<u64, String> {
    let one_in =
        text.parse().ok().filter(|&one_in| one_in == 1 || Sample::new(one_in, 0).is_some());
    one_in.ok_or_else(|| format!("expected {}", Sample::CHOICES))
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    parse_time(text).map(Duration::from_nanos).ok_or("expected a time, such as 30s or 10m")
}

fn attach(args: &Args, pid: u32) -> Result<ExitCode> {
    let settings = crate::snapshot::attach::Settings {
        stack_depth: args.stacks.unwrap_or(64),
        timing: args.timing.as_deref() == Some("on"),
        max_size: args.max_size.unwrap_or(u64::MAX),
        despite_seccomp: args.despite_seccomp,
    };
    let output = args.output()?;
    require_single_trace(&output, "--pid")?;
    ensure!(settings.max_size >= 64 << 10, "with --pid, --max-size must be at least 64K");
    super::attach::record(pid, settings, args.duration, &output)?;
    suggest_why(&output);
    Ok(ExitCode::SUCCESS)
}

pub fn run(args: Args, _: &mut dyn Write) -> Result<ExitCode> {
    if let Some(pid) = args.pid {
        return attach(&args, pid);
    }
    let name = Path::new(&args.command[0]);
    let cannot_run = || format!("cannot run {}", name.display());
    let path = args.locate_program().with_context(cannot_run)?;
    let obstacle = program::obstacle(&path).inspect(|obstacle| warn(obstacle));
    let output = args.output()?;

    let library = library::find()?;
    let configure = |command: &mut Command| {
        preload(command, &library);
        command.env("TRACEMALLOC_OUT", &output).envs(args.settings());
    };
    if args.accesses {
        require_single_trace(&output, "--accesses")?;
        let (status, accesses) = accesses::record(&args.command, &output, configure)?;
        let (name, accesses) = (output.to_string_lossy(), count(accesses));
        say(&format!("wrote {name}, with {accesses} accesses to heap blocks"));
        say(&format!("next: analyze replay {} --with compacting", shell_word(&name)));
        return Ok(end_as(status));
    }

    let mut command = Command::new(name);
    configure(command.args(&args.command[1..]));
    let started = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs());
    let child = Child::spawn(&mut command).with_context(cannot_run)?;
    let pid = child.id();
    let run = Scope::Run { pid, since: started, id: None };
    let keeping =
        args.keep.map(|size| Keeping::start(&output.with_file_name("."), size, run, warn));
    let status = child.wait_with(Watch::new(&output, pid))?;
    if keeping.is_some_and(|keeping| keeping.stop() > 0) {
        warn(
            "a process of the run is still being recorded; to keep its trace small, run `analyze keep SIZE` in the trace's directory",
        );
    }
    match outcome::find(&output, pid, started) {
        Ok(Some(outcome)) => {
            perf_maps::keep_for_run(&outcome.path, warn);
            report(&outcome, !args.no_hint)
        }
        Ok(None) if obstacle.is_some() => warn("nothing was recorded"),
        Ok(None) => {
            warn("nothing was recorded: the tracer was not loaded, or could not write its trace")
        }
        Err(error) => warn(&format!("{error:#}")),
    }
    Ok(end_as(status))
}

impl Args {
    fn locate_program(&self) -> Result<PathBuf> {
        let name = &self.command[0];
        let Some(path) = program::locate(name) else {
            if self.timing.is_some() && (name == "on" || name == "off") {
                bail!("no such program; write --timing={}", name.display());
            }
            bail!("no such program; check its name, or give its path");
        };
        ensure!(!path.is_dir(), "it is a directory; name a program");
        ensure!(
            program::is_executable(&path),
            "it is not executable; use chmod +x, or put its interpreter first"
        );
        Ok(path)
    }

    fn output(&self) -> Result<PathBuf> {
        let from_environment = std::env::var_os("TRACEMALLOC_OUT").filter(|out| !out.is_empty());
        let output = self.output.clone().or(from_environment.map(PathBuf::from));
        let output = output.unwrap_or("trace.bin".into());
        require_trace_file(&output)?;
        Ok(output)
    }

    fn settings(&self) -> impl Iterator<Item = (&str, String)> {
        let settings = [
            ("TRACEMALLOC_HEAP", self.heap.clone()),
            ("TRACEMALLOC_STACKS", self.stacks.map(|frames| frames.to_string())),
            ("TRACEMALLOC_SAMPLE", self.sample.map(|one_in| one_in.to_string())),
            ("TRACEMALLOC_TIMING", self.timing.clone()),
            ("TRACEMALLOC_CHILDREN", self.children.clone()),
            ("TRACEMALLOC_PYTHON", self.python.clone()),
            ("TRACEMALLOC_PYMALLOC", self.pymalloc.clone()),
            ("TRACEMALLOC_WRITER", self.writer.clone()),
            (
                "TRACEMALLOC_MAX_SIZE",
                self.max_size.or(self.keep.map(last_resort)).map(|size| size.to_string()),
            ),
            ("TRACEMALLOC_PAUSED", self.paused.then(|| "on".into())),
        ];
        settings.into_iter().filter_map(|(name, value)| Some((name, value?)))
    }
}

fn report(outcome: &Outcome, hints: bool) {
    let others = match outcome.other_traces {
        0 => String::new(),
        1 => ", and a trace of 1 other process beside it".into(),
        others => format!(", and traces of {} other processes beside it", count(others as u64)),
    };
    say(&format!("wrote {} ({}){others}", outcome.path.display(), bytes(outcome.bytes)));
    if let Some(rings) = &outcome.rings {
        say(&format!(
            "the program did not exit, so its last events are in {}; keep the two together",
            rings.display()
        ));
    }
    if !outcome.has_allocations {
        warn(&match outcome.shadowed_by.as_str() {
            "" => {
                "no allocation was recorded: the program made none, or has an allocator of its own"
                    .into()
            }
            owner => format!(
                "no allocation was recorded: {owner} has a malloc that comes before the tracer's; build it with the system's, or link its allocator dynamically"
            ),
        });
    }
    if hints && (outcome.has_allocations || outcome.other_traces > 0) {
        suggest_why(&outcome.path);
    }
}

fn suggest_why(trace: &Path) {
    say(&format!("next: analyze why {}", shell_word(&trace.to_string_lossy())));
}

/// `%p` and `%e` in the output's name are only filled in when each process writes its own trace.
fn require_single_trace(output: &Path, flag: &str) -> Result<()> {
    let is_pattern = output.to_string_lossy().contains('%');
    ensure!(!is_pattern, "{flag} writes one trace; give -o a name without %");
    Ok(())
}
