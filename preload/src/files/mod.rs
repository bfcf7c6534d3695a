//! The trace, the rings file beside it, and their names.

mod descriptor;
mod in_memory;
mod naming;
mod predecessor;
mod process_tree;
mod rings_file;
mod trace_file;

use std::fmt;
use std::num::NonZeroUsize;

use once_cell::race::OnceNonZeroUsize;

use crate::glibc::attached::is_attached;
use crate::sys::{SignalsBlocked, Text, file};

pub use descriptor::Descriptor;
pub use naming::{Identity, create};
pub use process_tree::ProcessTree;
pub use rings_file::{LARGEST_RING, RingsFile};
pub use trace_file::{Failure, TraceFile};

/// What does not fit in a note, such as the last of many arguments, is left out.
pub const MAX_NOTE_LEN: usize = 12 << 10;

static STDERR: OnceNonZeroUsize = OnceNonZeroUsize::new();

/// Prints a line, unless the program has since put a file of its own in stderr's place.
pub fn say(message: fmt::Arguments) {
    if !is_attached() && note_stderr() == stderr_identity() {
        let _signals = SignalsBlocked::new();
        file::write_to_stderr(
            Text::<1024>::formatted(format_args!("tracemalloc: {message}")).end_line(),
        );
    }
}

/// The file that stderr was when this was first called.
pub fn note_stderr() -> NonZeroUsize {
    STDERR.get_or_init(stderr_identity)
}

/// Its device and inode, hashed into one word.
fn stderr_identity() -> NonZeroUsize {
    let hash = |(device, inode): (u64, u64)| device.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ inode;
    let word = file::identity(libc::STDERR_FILENO).map_or(0, hash);
    NonZeroUsize::new(word as usize).unwrap_or(NonZeroUsize::MAX)
}
