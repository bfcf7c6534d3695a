//! The flags with which `sites`, `export` and `dump` choose blocks.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use tracemalloc_heaps::parse_size;

use super::common;
use crate::input::Trace;
use crate::measures::moments::{MOMENT_HELP, Moment};
use crate::measures::sites::{
    Filter, Grouping, Key, Listing, Selection, SetApart, StackTotals, Suppressions,
};
use crate::symbols::{Pattern, Symbols};

/// The `--help` text for [`Key::default_moment`].
pub const DEFAULT_MOMENTS: &str =
    "[default: worst for pinned, peak-live for live and rounding, else end]";

#[derive(clap::Args, Default, PartialEq)]
pub struct SizeArgs {
    /// Only blocks of at least this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    min_size: Option<u64>,
    /// Only blocks of at most this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,
}

impl SizeArgs {
    /// `None` if neither end is given.
    pub fn range(&self) -> Result<Option<RangeInclusive<u64>>> {
        let range = self.min_size.unwrap_or(0)..=self.max_size.unwrap_or(u64::MAX);
        ensure!(!range.is_empty(), "--min-size is above --max-size; swap them");
        Ok(self.min_size.or(self.max_size).map(|_| range))
    }
}

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Choosing blocks")]
pub struct SelectionArgs {
    #[arg(long, value_name = "MOMENT", help = format!("Measure at this moment: {MOMENT_HELP} {DEFAULT_MOMENTS}"))]
    at: Option<Moment>,
    /// Only blocks allocated after this moment
    #[arg(long, value_name = "MOMENT")]
    from: Option<Moment>,
    /// Only blocks allocated up to this moment
    #[arg(long, value_name = "MOMENT")]
    to: Option<Moment>,
    /// Only blocks allocated by these threads, numbered as in `analyze dump`
    #[arg(long, value_name = "N", value_delimiter = ',')]
    thread: Vec<u32>,
    #[command(flatten)]
    sizes: SizeArgs,
    /// Only stacks that pass through this function or library; * matches any text (repeatable)
    #[arg(long, value_name = "NAME")]
    function: Vec<Pattern>,
    /// Set apart the stacks that match a `leak:PATTERN` line of this file (repeatable)
    #[arg(long, value_name = "FILE")]
    pub suppressions: Vec<PathBuf>,
    /// Count as leaked what the runtimes keep on purpose, such as stdio's buffers
    #[arg(long)]
    runtime_leaks: bool,
}

impl SelectionArgs {
    /// Removes the runtimes' blocks from the leaks only. This is for outputs that show every key,
    /// where those blocks must still count as live.
    pub fn forget_runtime_leaks(&self, totals: &mut StackTotals, symbols: &Symbols) {
        if !self.runtime_leaks {
            totals.forget_leaks(|stack| symbols.is_kept_by_runtime(stack));
        }
    }

    /// Warns if `--runtime-leaks` has no effect on `key`.
    pub fn warn_of_unused(&self, key: Key) {
        let is_unused = self.runtime_leaks && key != Key::Leaked;
        common::warn_of_unused(&[("--runtime-leaks", is_unused)], "without --by leaked");
    }

    /// Every site under `key`, and the totals behind them.
    pub fn list(
        &self,
        trace: &Trace,
        symbols: &Symbols,
        key: Key,
        cumulative: bool,
    ) -> Result<(Listing, StackTotals)> {
        key.require(&trace.meta)?;
        let sizes = self.sizes.range()?;
        if key == Key::Leaked && !trace.meta.complete() {
            common::warn(
                "the trace does not reach its program's exit, so these blocks may yet have been freed",
            );
        }
        let suppressions = Suppressions::read(&self.suppressions)?;
        let at = self.at.clone().unwrap_or_else(|| key.default_moment());
        let filter = Filter {
            threads: self.thread.clone(),
            min_size: sizes.as_ref().map(|sizes| *sizes.start()),
            max_size: sizes.as_ref().map(|sizes| *sizes.end()),
            from: self.from.clone(),
            to: self.to.clone(),
        };
        let selection = Selection { at, filter, cumulative, waste: false };
        let (observed, [mut totals]) = selection.read(trace, [Grouping::Stack])?;
        if !self.function.is_empty() {
            totals.retain(|stack, _| {
                self.function.iter().any(|it| symbols.passes_through(stack, it))
            });
            if totals.sum().count(key) == 0 {
                common::warn(
                    "no stack passes through that --function; give a whole name, or use *",
                );
            }
        }
        let runtime_leaks = key == Key::Leaked && !self.runtime_leaks;
        let set_apart = SetApart::take(&mut totals, symbols, key, &suppressions, runtime_leaks);
        let moment = (&selection.at, &observed.at_moment);
        Ok((
            Listing { set_apart, ..Listing::new(&totals, symbols, key, moment, &trace.meta) },
            totals,
        ))
    }
}
