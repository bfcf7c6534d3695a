//! The command line: one file a command, each reading as input, measure, output.

mod check;
pub mod common;
pub mod destination;
mod diff;
mod dump;
pub mod ending;
mod export;
mod frag;
mod heapmap;
mod library;
mod lifetimes;
mod naming;
mod query;
mod record;
mod replay;
mod replay_worker;
mod report;
mod selection;
mod sites;
mod sizes;
mod symbolize;
mod timeline;

use std::io::Write;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Finds out why a program holds more memory than it uses, and what fixes it.
#[derive(Parser)]
#[command(name = "analyze", version, max_term_width = 100, after_help = EXAMPLE)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLE: &str = "\
Example:
  analyze record -- ./server     write trace.bin
  analyze frag trace.bin         how much is wasted, and which code causes it
  analyze replay trace.bin       whether another allocator or setting helps";

#[derive(Subcommand)]
enum Command {
    Record(record::Args),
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
        match self.command {
            Command::Record(args) => record::run(args, out),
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
