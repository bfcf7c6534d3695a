use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;

use super::common;
use super::destination::write_file;
use super::naming::NamingArgs;
use crate::answer::live::{Live, Status};
use crate::measures::account::Memory;
use crate::output::export::prometheus;
use crate::output::text::watch;
use crate::symbols;
use crate::words::{printable, shell_word};

/// Show a running program's memory live: RSS and its parts, the sites that grow or pin, and the
/// main finding
///
/// It ends when the program does, or on Ctrl-C. Without a terminal it prints a line for each
/// update.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze watch trace.bin
  analyze watch trace.bin --interval 15s --prometheus /var/lib/prometheus/node-exporter/app.prom")]
pub struct Args {
    /// The trace that a running program is writing
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    /// How often to update; a large heap is updated less often, to save processor time
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = common::positive_time)]
    interval: Duration,
    /// Keep this file current, in Prometheus's text format
    #[arg(long, value_name = "FILE")]
    prometheus: Option<PathBuf>,
    #[command(flatten)]
    naming: NamingArgs,
}

/// After an update, sleep at least this many times as long as it took.
const REST_RATIO: u32 = 30;
/// How often in a row an update may fail. A trace can be folded again while it is being reopened.
const MAX_FAILURES: u32 = 20;
const MAX_HISTORY: usize = 2000;

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let (mut live, mut history) = Live::open(&args.trace)?;
    // Warnings about names would be repeated at every update, and spoil the screen.
    let naming = symbols::Options { warn: None, ..args.naming.options() };
    let mut failures = 0;
    loop {
        match live.look(&naming) {
            Ok((status, cost)) => {
                remember(&mut history, &status.memory);
                args.show(&live, &status, &history, out)?;
                failures = 0;
                std::thread::sleep(args.interval.max(cost * REST_RATIO));
            }
            // The trace has been folded, or the process runs another program or has ended.
            Err(error) => match Live::open(&args.trace) {
                Ok(_) if failures == MAX_FAILURES => {
                    return Err(error.context(format!("cannot follow {}", args.trace.display())));
                }
                Ok((again, earlier)) => {
                    if again.meta.process.id != live.meta.process.id {
                        history = earlier;
                    }
                    (live, failures) = (again, failures + 1);
                }
                Err(_) => break,
            },
        }
    }
    let next = format!("analyze why {}", shell_word(&args.trace.to_string_lossy()));
    writeln!(out, "The program is no longer recorded. Next: {}", printable(&next))?;
    Ok(ExitCode::SUCCESS)
}

/// Adds `memory` to the history. A full history is first thinned to about half its points.
fn remember(history: &mut Vec<Memory>, memory: &Memory) {
    if history.len() >= MAX_HISTORY {
        let step = memory.time_ns / (MAX_HISTORY as u64 / 2) + 1;
        history.dedup_by_key(|earlier| earlier.time_ns / step);
    }
    history.retain(|earlier| earlier.time_ns < memory.time_ns);
    history.push(memory.clone());
}

impl Args {
    fn show(
        &self,
        live: &Live,
        status: &Status,
        history: &[Memory],
        out: &mut dyn Write,
    ) -> Result<()> {
        const HOME: &str = "\x1b[H";
        const CLEAR_LINE: &str = "\x1b[K";
        const CLEAR_BELOW: &str = "\x1b[J";
        let process = &live.meta.process;
        if let Some(path) = &self.prometheus {
            write_file(path, &[&self.trace], |file| {
                Ok(prometheus::write(file, process, &status.memory, &status.findings)?)
            })?;
        }
        if std::io::stdout().is_terminal() && !console::is_dumb() {
            let (rows, columns) = console::Term::stdout().size();
            // The last column and row stay empty, or the terminal would wrap and scroll.
            let size =
                (usize::from(columns).saturating_sub(1), usize::from(rows).saturating_sub(1));
            let lines = watch::screen(process, status, history, size);
            write!(
                out,
                "{HOME}{}{CLEAR_LINE}\n{CLEAR_BELOW}",
                lines.join(&format!("{CLEAR_LINE}\n"))
            )?;
        } else {
            writeln!(out, "{}", watch::line(status))?;
        }
        Ok(out.flush()?)
    }
}
