//! Takes a census of a process: which of its pages are resident, and what each area is for.
//!
//! The same code serves inside malloc and in another process. So it allocates nothing, opens no
//! file, and works in [`Survey::step`]s, nearly all well under a millisecond. It reads the process's
//! memory only through the kernel, which cannot fault, and only pages that it has seen resident.
//!
//! The process runs on meanwhile, so whatever is read may be stale or torn. Every walk therefore
//! has a bound of its own.

mod areas;
mod caches;
mod hints;
mod list;
mod maps;
mod memory;
mod pages;
mod proc;
mod processor;
mod residency;
mod stacks;
mod survey;
mod totals;

pub use hints::{Hints, Malloc};
pub use proc::{Files, Status};
pub use survey::{Plan, Survey};

/// The size of this machine's pages.
#[inline]
pub fn page_size() -> u64 {
    match cfg!(target_arch = "x86_64") {
        true => PIECE,
        // SAFETY: getauxval has no preconditions, and every kernel supplies this entry.
        false => unsafe { libc::getauxval(libc::AT_PAGESZ) },
    }
}

/// Memory is read in pieces of the smallest page's size, whatever this machine's is.
const PIECE: u64 = 4096;

/// Why a census cannot be finished.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The survey's memory is too small. Start again with more.
    Full,
    /// The process has ended or runs another program, or the kernel refuses.
    Unreadable,
}

impl std::fmt::Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Error::Full => "its memory is in too many pieces to list",
            Error::Unreadable => "it has ended, or the kernel does not show its memory",
        })
    }
}

impl std::error::Error for Error {}

type Result<T> = std::result::Result<T, Error>;
