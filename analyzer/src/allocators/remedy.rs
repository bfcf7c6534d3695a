//! A setting that is worth trying, and when.

use std::path::Path;

/// A way in which an allocator holds memory that the program does not use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trouble {
    /// Free bytes on pages that also hold live blocks.
    Pinned,
    /// Whole free pages.
    Releasable,
    /// Free blocks that threads keep for themselves.
    Cached,
    /// Blocks that are larger than what was asked for.
    Rounding,
    /// Untouched memory that is resident because it lies in a huge page.
    HugePages,
}

#[derive(Debug)]
pub(crate) struct Remedy {
    /// The text after the colon in `--with`, such as `arena_max=1`.
    pub settings: &'static str,
    /// The troubles that it may cure, the main one first.
    pub treats: &'static [Trouble],
    /// Its effect, to follow "have glibc": "share one arena among all threads".
    pub does: &'static str,
    /// A sentence on a cost that a replay cannot measure.
    pub price: Option<&'static str>,
    /// Whether it is worth trying on a program that does not use this allocator yet.
    pub on_switching: bool,
    /// Whether it can have any effect on this program and this version of the allocator.
    pub applies: fn(&Situation) -> bool,
}

impl Remedy {
    pub(super) const fn new(
        settings: &'static str,
        treats: &'static [Trouble],
        does: &'static str,
    ) -> Remedy {
        Remedy { settings, treats, does, price: None, on_switching: false, applies: |_| true }
    }

    pub(super) const fn at_price(self, price: &'static str) -> Remedy {
        Remedy { price: Some(price), ..self }
    }

    pub(super) const fn also_on_switching(self) -> Remedy {
        Remedy { on_switching: true, ..self }
    }

    pub(super) const fn only_if(self, applies: fn(&Situation) -> bool) -> Remedy {
        Remedy { applies, ..self }
    }
}

/// What decides whether a remedy can do anything.
pub(crate) struct Situation<'a> {
    /// The allocator's library, as installed here.
    pub library: Option<&'a Path>,
    /// The number of threads that allocated.
    pub threads: u64,
    /// Whether the trace says when each call was made.
    pub has_time: bool,
}

impl Situation<'_> {
    /// Whether the installed library has this option. The file name does not give the version, so
    /// this searches the file for the option's name.
    pub(super) fn library_knows(&self, option: &str) -> bool {
        let bytes = self.library.and_then(|path| std::fs::read(path).ok()).unwrap_or_default();
        memchr::memmem::find(&bytes, format!("{option}\0").as_bytes()).is_some()
    }
}

pub(super) const FAULTS_AGAIN: &str =
    "Memory that is freed and soon needed again has to be faulted in each time.";
pub(super) const THREADS_WAIT: &str =
    "Threads that allocate at once will wait for each other, which is not measured.";
