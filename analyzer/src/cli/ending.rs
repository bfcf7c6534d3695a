//! Runs a command, prints its error if it fails, and gives the exit status.

use std::io::{self, BufWriter, Write};
use std::process::ExitCode;

use crate::words::printable_lines;

/// Bad usage or unreadable input.
const TROUBLE: u8 = 2;

pub fn run_with_stdout(
    command: impl FnOnce(&mut dyn Write) -> anyhow::Result<ExitCode>,
) -> ExitCode {
    let mut out = BufWriter::with_capacity(1 << 16, io::stdout());
    let status = match command(&mut out) {
        Ok(status) => status,
        Err(error) => return report(&error, ExitCode::SUCCESS),
    };
    match out.flush() {
        Ok(()) => status,
        Err(error) => report(&anyhow::Error::new(error).context("cannot write the output"), status),
    }
}

/// Prints the error. A pipe that a reader such as `head` has closed is not an error.
fn report(error: &anyhow::Error, status_if_pipe_closed: ExitCode) -> ExitCode {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    if causes.any(|cause| cause.kind() == io::ErrorKind::BrokenPipe) {
        return status_if_pipe_closed;
    }
    let _ = writeln!(io::stderr(), "error: {}", printable_lines(&format!("{error:#}")));
    ExitCode::from(TROUBLE)
}
