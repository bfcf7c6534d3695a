//! What a census needs to be told about this process.

use std::ops::Range;

use tracemalloc_census::{Hints, Malloc, Status};

use crate::allocator::{Kind, embedded_addresses, kind, main_arena};
use crate::glibc::loader::Library;
use crate::processor::thread_pointer;
use crate::sys::file;
use crate::sys::memory::{self, page};

/// The program as it started.
pub struct Origin {
    first_thread: usize,
    errno_depth: usize,
    /// See [`Status::filters`].
    pub(super) filters: u64,
}

impl Origin {
    pub fn here() -> Origin {
        // SAFETY: it only gives an address.
        let errno = unsafe { libc::__errno_location() } as usize;
        let status = file::open(c"/proc/self/status", libc::O_RDONLY).ok();
        let status = status.and_then(|file| Status::read(file.0).ok());
        Origin {
            first_thread: thread_pointer(),
            errno_depth: thread_pointer().wrapping_sub(errno),
            filters: status.map_or(0, |status| status.filters),
        }
    }

    /// The same for an attached tracer. That was started on an arbitrary thread, and cannot trust
    /// any seccomp filter.
    pub fn attached(&self, first_thread: usize) -> Origin {
        Origin { first_thread, filters: 0, ..*self }
    }

    pub fn hints(&self, library: Option<Library>, rings: Range<usize>, is_forked: bool) -> Hints {
        let pages = |range: Range<usize>| {
            (range.start / page() * page()) as u64..range.end.next_multiple_of(page()) as u64
        };
        let library = library.map_or(0..0, |library| library.range());
        let arena = (kind() == Kind::Glibc).then(main_arena).flatten();
        let (thread, depth) = (self.first_thread as u64, self.errno_depth as u64);
        let mut hints = Hints::default();
        hints.tracer = [library, memory::private_range(), rings].map(pages);
        hints.embedded_heap = pages(embedded_addresses());
        hints.malloc = arena.map(|it| Malloc::new(it.layout(), it.address() as u64, thread, depth));
        hints.is_forked = is_forked;
        hints
    }
}
