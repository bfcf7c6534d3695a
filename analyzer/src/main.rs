use std::process::ExitCode;

use clap::Parser;
use tracemalloc::cli::{Cli, ending};

fn main() -> ExitCode {
    ending::run_with_stdout(|out| Cli::parse().run(out))
}
