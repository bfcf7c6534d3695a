//! The trace, the rings file beside it, and their names.

mod descriptor;
mod naming;
mod predecessor;
mod process_note;
mod rings_file;
mod run;
mod trace_file;

use std::fmt;
use std::sync::OnceLock;

use crate::sys::{SignalsBlocked, Text, file};

pub use descriptor::Descriptor;
pub use naming::{Identity, create};
pub use process_note::{MAX_LEN as MAX_NOTE_LEN, describe_process};
pub use rings_file::RingsFile;
pub use run::{RUN_VARIABLE, Run};
pub use trace_file::{Failure, TraceFile};

static STDERR: OnceLock<Option<(u64, u64)>> = OnceLock::new();

/// Prints a line, unless the program has since put a file of its own in stderr's place.
pub fn say(message: fmt::Arguments) {
    if note_stderr() == file::identity(libc::STDERR_FILENO) {
        let _signals = SignalsBlocked::new();
        file::write_to_stderr(
            Text::<1024>::formatted(format_args!("tracemalloc: {message}")).end_line(),
        );
    }
}

/// The file that stderr was when this was first called.
pub fn note_stderr() -> Option<(u64, u64)> {
    *STDERR.get_or_init(|| file::identity(libc::STDERR_FILENO))
}
