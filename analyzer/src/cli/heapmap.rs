use std::io::{IsTerminal, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};

use super::common;
use super::destination::save;
use super::view::PoolArgs;
use crate::answer::frag;
use crate::measures::heapmap;
use crate::measures::moments::{MOMENT_HELP, Moment};
use crate::output::image;
use crate::replay;
use crate::symbols::Symbols;

/// Draw how full each page of the heap is, as a PNG of one moment or an animation of the run
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  analyze heapmap trace.bin -o heap.png
  analyze heapmap trace.bin --animate -o run.png
  analyze heapmap trace.bin --with best-fit --at end    # as that embedded heap would have it")]
pub struct Args {
    /// The trace to read
    #[arg(default_value = "trace.bin")]
    trace: PathBuf,
    #[command(flatten)]
    pool: PoolArgs,
    /// The picture to write; - for standard output
    #[arg(short, long, value_name = "FILE", default_value = "heapmap.png")]
    output: PathBuf,
    #[arg(long, value_name = "MOMENT", help = format!("Draw this moment: {MOMENT_HELP} [default: worst, or peak-live without a heap size]"))]
    at: Option<Moment>,
    /// Draw the whole run as an animated PNG, as an output named *.apng does too
    #[arg(long, conflicts_with = "at")]
    animate: bool,
    /// Animate with this many frames, evenly spaced in calls [default: 60]
    #[arg(long, value_name = "N", conflicts_with = "at")]
    #[arg(value_parser = clap::value_parser!(u64).range(2..=600))]
    frames: Option<u64>,
    /// Draw this embedded heap, such as first-fit or tlsf:limit=64M, instead of the recorded one
    #[arg(long, value_name = "NAME")]
    with: Option<String>,
}

const DEFAULT_FRAMES: u64 = 60;

pub fn run(args: Args, out: &mut dyn Write) -> Result<ExitCode> {
    let extension = args.output.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    ensure!(
        !["gif", "jpg", "jpeg", "svg", "webp", "html"].contains(&&*extension),
        "the map is a PNG, not a .{extension}; name a .png file, and add --animate for an animation"
    );
    ensure!(
        !common::is_dash(&args.output) || !std::io::stdout().is_terminal(),
        "a terminal cannot show a PNG; name a file with -o"
    );
    let mut trace = args.pool.apply(common::open(&args.trace)?)?;
    if let Some(name) = &args.with {
        trace = replay::on_heap(trace, name)?;
    }
    let animate = args.animate || args.frames.is_some() || extension == "apng";
    let usual = Moment::usual(&trace.meta);
    save(&args.output, &[&args.trace], out, || {
        if animate && args.at.is_none() {
            return Ok(image::png(&heapmap::film(&trace, args.frames.unwrap_or(DEFAULT_FRAMES))?)?);
        }
        let at = args.at.unwrap_or(usual);
        let mut map = heapmap::still(&trace, &at)?;
        let symbols = Symbols::new(&trace.meta.stacks, &Default::default());
        let account = frag::account_at(&trace, Some(&at), &symbols)?;
        account.iter().for_each(|(_, resident)| map.keep_resident(resident));
        Ok(image::png_with_account(&map, account.as_ref().map(|(memory, _)| memory))?)
    })
}
