//! The command line. Each command has one file, which opens the input, measures it and prints.

mod attach;
mod check;
pub mod common;
mod control;
pub mod destination;
mod diff;
mod dump;
pub mod ending;
pub(crate) mod export;
mod frag;
mod heapmap;
mod keep;
mod library;
mod lifetimes;
mod naming;
mod overview;
mod query;
mod record;
mod replay;
mod replay_worker;
mod replaying;
mod report;
mod selection;
mod sites;
mod sizes;
mod snapshot;
mod symbolize;
mod timeline;
mod twice;
mod view;
mod watch;
mod why;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Finds out why a program holds more memory than it uses, and what fixes it.
#[derive(Parser)]
#[command(name = "analyze", version, max_term_width = 100, after_help = EXAMPLE)]
#[command(help_template = overview::template())]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLE: &str = "\
Examples:
  analyze why -- ./server       # where its memory is, what is wrong, and tested cures
  analyze record -- ./server    # write trace.bin
  analyze frag trace.bin        # how much is wasted, and which code causes it
  analyze replay trace.bin      # whether another allocator or setting helps";

#[derive(Subcommand)]
enum Command {
    Why(why::Args),
    Record(record::Args),
    Snapshot(snapshot::Args),
    Watch(watch::Args),
    Control(control::Args),
    Keep(keep::Args),
    Frag(frag::Args),
    Sizes(sizes::Args),
    Timeline(timeline::Args),
    Dump(dump::Args),
    Sites(sites::Args),
    Lifetimes(lifetimes::Args),
    Replay(replay::Args),
    Heapmap(heapmap::Args),
    Report(report::Args),
    Diff(diff::Args),
    Check(check::Args),
    Export(export::Args),
    Query(query::Args),
    Symbolize(symbolize::Args),
    Lib(library::Args),
    #[command(hide = true)]
    ReplayWorker(replay_worker::Args),
}

impl Cli {
    pub fn run(self, out: &mut dyn Write) -> anyhow::Result<ExitCode> {
        let outcome = self.command.run(out);
        naming::warn_of_unmatched();
        outcome
    }
}

/// The options that `--sysroot`, `--skip`, `--blame` and `--native` ask for. `analyze-query` takes
/// the same flags.
#[doc(hidden)]
pub fn naming_options(matches: &clap::ArgMatches) -> anyhow::Result<crate::symbols::Options> {
    Ok(<naming::NamingArgs as clap::FromArgMatches>::from_arg_matches(matches)?.options())
}

impl Command {
    fn run(self, out: &mut dyn Write) -> anyhow::Result<ExitCode> {
        match self {
            Command::Why(args) => why::run(args, out),
            Command::Record(args) => record::run(args, out),
            Command::Snapshot(args) => snapshot::run(args, out),
            Command::Watch(args) => watch::run(args, out),
            Command::Control(args) => control::run(args, out),
            Command::Keep(args) => keep::run(args, out),
            Command::Frag(args) => frag::run(args, out),
            Command::Sizes(args) => sizes::run(args, out),
            Command::Timeline(args) => timeline::run(args, out),
            Command::Dump(args) => dump::run(args, out),
            Command::Sites(args) => sites::run(args, out),
            Command::Lifetimes(args) => lifetimes::run(args, out),
            Command::Replay(args) => replay::run(args, out),
            Command::Heapmap(args) => heapmap::run(args, out),
            Command::Report(args) => report::run(args, out),
            Command::Diff(args) => diff::run(args, out),
            Command::Check(args) => check::run(args, out),
            Command::Export(args) => export::run(args, out),
            Command::Query(args) => query::run(args, out),
            Command::Symbolize(args) => symbolize::run(args, out),
            Command::Lib(args) => library::run(args, out),
            Command::ReplayWorker(args) => replay_worker::run(args, out),
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    /// The words of `line` as a shell would pass them, up to a comment or another command.
    fn words(line: &str) -> impl Iterator<Item = &str> {
        let words = line.split('"').enumerate().flat_map(|(index, part)| match index % 2 {
            0 => part.split_whitespace().collect(),
            _ => vec![part],
        });
        words.take_while(|word| !["#", "|", ">", "&&"].contains(word))
    }

    #[test]
    fn every_help_has_examples_that_can_be_pasted() {
        let top = Cli::command();
        for command in top.get_subcommands().filter(|it| !it.is_hide_set()).chain([&top]) {
            let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            assert!(examples.starts_with("Example"), "{} has none", command.get_name());
            for line in examples.lines() {
                assert!(line.len() <= 100, "the help would wrap {line}");
                if line.starts_with("  analyze ") {
                    Cli::try_parse_from(words(line))
                        .unwrap_or_else(|error| panic!("{line}: {error}"));
                }
            }
        }
    }
}
