use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use serde_json::json;

use super::common;
use super::view::PoolArgs;
use crate::input::Trace;
use crate::measures::account;
use crate::measures::timeline::{self, MIN_POINTS, Point, SampledPoint};
use crate::output::json::{self, JsonRows};
use crate::output::text::timeline::Style;

/// Print live bytes, heap size and RSS over the run, as columns to plot
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze timeline trace.bin > heap.dat
  gnuplot -p -e \"plot 'heap.dat' using 1:4 with lines, '' using 1:3 with lines\"
  analyze timeline trace.bin --every-event --csv > heap.csv
  analyze timeline trace.bin --parts --csv    # where RSS was: live, pinned, stacks and so on")]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    #[command(flatten)]
    pool: PoolArgs,
    /// Print at most this many rows, among them every peak
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = points)]
    points: usize,
    /// Print one row for each allocation and each free
    #[arg(long, conflicts_with = "points")]
    every_event: bool,
    /// Print the parts of RSS instead, one row for each time that they were measured
    #[arg(long, conflicts_with = "every_event")]
    parts: bool,
    /// Print CSV
    #[arg(long)]
    csv: bool,
    /// Print JSON
    #[arg(long, conflicts_with = "csv")]
    json: bool,
}

fn points(text: &str) -> Result<usize, String> {
    let points = text.parse().ok().filter(|&points| points >= MIN_POINTS);
    points.ok_or_else(|| format!("expected a number of at least {MIN_POINTS}"))
}

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let open = if args.every_event { common::open } else { common::open_any };
    let trace = args.pool.apply(open(&args.trace)?)?;
    let style = if args.csv { Style::CSV } else { Style::GNUPLOT };
    if args.parts {
        let series = account::over_time(&trace, args.points)?;
        ensure!(
            !series.is_empty(),
            "{} does not say which pages were in RAM, so the parts of RSS are unknown; record the program again with `analyze record`",
            args.trace.display()
        );
        match args.json {
            true => {
                json::write(out, &json!({"complete": trace.meta.complete(), "memory": series}))?
            }
            false => style.write_parts(out, &series)?,
        }
    } else if let Some(sample) = trace.meta.sample() {
        let points = timeline::thinned(&trace, args.points)?;
        let points = Vec::from_iter(points.iter().map(|point| SampledPoint::new(point, sample)));
        match args.json {
            true => {
                json::write(out, &json!({"complete": trace.meta.complete(), "points": points}))?
            }
            false => style.write_sampled(out, &points)?,
        }
    } else if args.json {
        let mut rows = JsonRows::start(out, trace.meta.complete(), "points")?;
        for_each_point(&trace, &args, |point| rows.push(point))?;
        rows.finish()?;
    } else {
        let mut line = String::new();
        style.write_header(out)?;
        for_each_point(&trace, &args, |point| style.write_row(out, point, &mut line))?;
    }
    Ok(ExitCode::SUCCESS)
}

fn for_each_point(
    trace: &Trace,
    args: &Args,
    write: impl FnMut(&Point) -> io::Result<()>,
) -> Result<()> {
    match args.every_event {
        true => timeline::for_each_call(trace, write),
        false => Ok(timeline::thinned(trace, args.points)?.iter().try_for_each(write)?),
    }
}
