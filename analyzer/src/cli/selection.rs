//! The flags with which `sites` and `export` choose blocks.

use std::path::PathBuf;

use anyhow::{Result, bail};
use tracemalloc_heaps::parse_size;

use super::common;
use crate::input::Trace;
use crate::measures::moments::{MOMENT_HELP, Moment};
use crate::measures::sites::{
    Filter, Grouping, Key, Listing, Selection, SetApart, StackTotals, Suppressions,
};
use crate::symbols::{Pattern, Symbols};

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Choosing blocks")]
pub struct SelectionArgs {
    #[arg(long, value_name = "MOMENT", help = format!("{MOMENT_HELP} [default: worst for pinned, peak-live for live and rounding, else end]"))]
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
    /// Only blocks of at least this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    min_size: Option<u64>,
    /// Only blocks of at most this size
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_size: Option<u64>,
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
    /// For outputs with every key, where the runtimes' blocks must stay in the other keys.
    pub fn forget_runtime_leaks(&self, totals: &mut StackTotals, symbols: &Symbols) {
        if !self.runtime_leaks {
            totals.forget_leaks(|stack| symbols.is_kept_by_runtime(stack));
        }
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
        if self.max_size.is_some_and(|max| Some(max) < self.min_size) {
            bail!("--min-size is above --max-size; swap them");
        }
        if key == Key::Leaked && !trace.meta.complete() {
            common::warn(
                "the trace does not reach its program's exit, so these blocks may yet have been freed",
            );
        }
        let suppressions = Suppressions::read(&self.suppressions)?;
        let at = self.at.clone().unwrap_or_else(|| key.default_moment());
        let filter = Filter {
            threads: self.thread.clone(),
            min_size: self.min_size,
            max_size: self.max_size,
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
