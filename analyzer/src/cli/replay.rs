use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use tracemalloc_heaps::{HEAPS, Spec};

use super::common::{self, directory};
use super::naming::NamingArgs;
use super::replaying;
use crate::allocators;
use crate::answer::cures::{self, Progress, Question};
use crate::answer::verdict;
use crate::measures::moments::{MOMENT_HELP, Moment};
use crate::output::{json, text};
use crate::replay::{self, Ageing, LockReason, Options, Report};
use crate::symbols::Symbols;

/// Repeat the trace on other allocators and settings, and say which one helps
#[derive(clap::Args)]
#[command(after_help = EXAMPLES, after_long_help = long_help())]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    /// An allocator to try (repeatable); by default those installed, with the settings that fit
    /// the findings
    #[arg(long, value_name = "NAME")]
    with: Vec<String>,
    #[arg(long, value_name = "MOMENT", help = format!("Judge this moment: {MOMENT_HELP}"))]
    at: Option<Moment>,
    /// Give the blocks of this function or file:line a pool of their own (repeatable)
    #[arg(long, value_name = "SITE")]
    apart: Vec<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print each allocator's curve over time as CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// The most points in each curve, roughly [default: 200]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(2..=10_000_000))]
    points: Option<u64>,
    #[command(flatten)]
    naming: NamingArgs,
    #[command(flatten, next_help_heading = "Real allocators")]
    workers: WorkerArgs,
    #[command(flatten, next_help_heading = "Embedded heaps")]
    heaps: HeapArgs,
}

#[derive(clap::Args)]
struct WorkerArgs {
    /// Treat an allocator as hung if one call takes this long [default: 20s]
    #[arg(long, value_name = "TIME", value_parser = common::positive_time)]
    timeout: Option<Duration>,
    /// Stop a replay at this much memory [default: 90% of what is available]
    #[arg(long, value_name = "SIZE", value_parser = common::positive_size)]
    memory_limit: Option<u64>,
    /// Look for the libraries of real allocators only in DIR (repeatable)
    #[arg(long, value_name = "DIR", value_parser = directory)]
    library_dir: Vec<PathBuf>,
}

#[derive(clap::Args)]
struct HeapArgs {
    /// Leave out the cost of headers and alignment, as Johnstone and Wilson did
    #[arg(long)]
    policy_only: bool,
    /// Find the smallest heap in which the trace completes
    #[arg(long)]
    smallest_heap: bool,
    /// Limit each heap to SIZE, and follow the largest block that it could allocate
    #[arg(long, value_name = "SIZE", value_parser = common::positive_size)]
    heap_size: Option<u64>,
    /// Rank the heaps by space and by speed at every operation
    #[arg(long)]
    rank: bool,
    /// Age the heap: repeat the trace, keeping some of the survivors of each round
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1000))]
    rounds: Option<u32>,
    /// The share of the survivors that is freed after each round, such as 0.25 or 25%
    #[arg(long, value_name = "SHARE", default_value = "0.5", requires = "rounds")]
    #[arg(value_parser = share)]
    free_share: f64,
    /// The seed for choosing which survivors are freed
    #[arg(long, value_name = "N", default_value_t = 1, requires = "rounds")]
    seed: u64,
    /// When the compacting heap cannot move a block [default: explicit if the trace has locks,
    /// else fine if it has accesses]
    #[arg(long, value_name = "WHEN")]
    locks: Option<LockReason>,
}

const EXAMPLES: &str = "\
Examples:
  analyze replay trace.bin
  analyze replay trace.bin --with glibc:arena_max=1 --with jemalloc --with ./my_malloc.so
  analyze replay trace.bin --apart start_session --at 90s
  analyze replay trace.bin --with tlsf --with compacting --smallest-heap";

fn long_help() -> String {
    let mut real = String::from("Real allocators, as NAME[:option=value,...]:\n");
    for known in allocators::ALL {
        let lines = text::wrapped(&format!("with {}", known.help), text::WIDTH - 12);
        real += &format!("  {:10}{}\n", known.name, lines.join("\n            "));
    }
    let mut heaps = text::Table::new(&["", ""]);
    HEAPS.iter().for_each(|heap| heaps.row([heap.name, heap.description]));
    heaps.row([replay::ALL_EMBEDDED, "all of these"]);
    format!("{real}  PATH      any malloc library\n\nEmbedded heaps:\n{heaps}\n{EXAMPLES}")
}

fn share(text: &str) -> Result<f64, &'static str> {
    let (number, whole) = text.trim().strip_suffix('%').map_or((text, 1.0), |it| (it, 100.0));
    let share = number.trim().parse::<f64>().ok().map(|number| number / whole);
    share.filter(|share| (0.0..=1.0).contains(share)).ok_or("expected 0 to 1, or 0% to 100%")
}

impl Args {
    fn options(&self) -> Options {
        let HeapArgs {
            policy_only,
            smallest_heap,
            heap_size,
            rank,
            rounds,
            free_share,
            seed,
            locks,
        } = self.heaps;
        let usual = Options::default();
        Options {
            policy_only,
            heap_size,
            smallest_heap,
            rank,
            ageing: rounds.map(|rounds| Ageing { rounds, free_share, seed }),
            locks,
            points: self.points.unwrap_or(usual.points),
            verdict: true,
            timeout: self.workers.timeout.unwrap_or(usual.timeout),
            memory_limit: self.workers.memory_limit,
            library_directories: self.workers.library_dir.clone(),
            symbols: self.naming.options(),
            warn: Some(common::warn),
            progress: Some(replaying::show_progress),
        }
    }

    /// This takes the report because, without `--with`, only that says which allocators were tried.
    fn warn_of_unused(&self, report: &Report) {
        let Args { workers, heaps, .. } = self;
        let mut rows = report.results.iter();
        if rows.clone().all(|row| row.embedded) {
            let flags = [
                ("--timeout", workers.timeout.is_some()),
                ("--memory-limit", workers.memory_limit.is_some() && !heaps.rank),
                ("--library-dir", !workers.library_dir.is_empty()),
            ];
            common::warn_of_unused(&flags, "without a real allocator");
        }
        if report.verdict.is_none() {
            common::warn_of_unused(&[("--at", self.at.is_some())], "without a verdict");
        }
        if report.verdict.is_none() || self.csv {
            self.naming.warn_of_unused("without a verdict");
        }
        if !rows.any(|row| Spec::parse(&row.allocator).is_ok_and(|it| it.compacting().is_some())) {
            common::warn_of_unused(
                &[("--locks", heaps.locks.is_some())],
                "without --with compacting",
            );
        }
        if self.csv {
            let flags = [("--smallest-heap", heaps.smallest_heap)];
            common::warn_of_unused(&flags, "with --csv, which holds only the curves");
        } else if !self.json && report.results.iter().all(|row| row.largest_allocatable.is_none()) {
            common::warn_of_unused(
                &[("--points", self.points.is_some())],
                "without --csv or --json",
            );
        }
    }
}

pub fn run(args: Args, out: &mut dyn Write) -> anyhow::Result<ExitCode> {
    let (trace, options) = (common::open(&args.trace)?, args.options());
    let symbols = Symbols::new(&trace.meta.stacks, &options.symbols);
    let question = Question {
        names: &args.with,
        apart: &args.apart,
        at: args.at.as_ref(),
        stop: Some(&replaying::INTERRUPTED),
        ..Question::default()
    };
    let (mut screen, mut written) = (text::replay::Screen::default(), Ok(()));
    let mut comparison = cures::compare(&trace, question, &symbols, &options, &mut |progress| {
        if let Progress::Begun { uses_workers: true, .. } = progress {
            replaying::catch_interrupt();
        }
        if !args.json && !args.csv && written.is_ok() {
            written = replaying::above_progress(|| screen.show(out, progress));
        }
    })?;
    written?;
    comparison.report.verdict = verdict::of(&comparison, &trace, &symbols)?;
    let report = &comparison.report;
    args.warn_of_unused(report);
    match (args.json, args.csv) {
        (true, _) => json::write(out, &comparison.to_json()?)?,
        (_, true) => text::replay::write_curves(out, report)?,
        _ => screen.finish(out, report, comparison.advice.as_ref())?,
    }
    Ok(replaying::status())
}
