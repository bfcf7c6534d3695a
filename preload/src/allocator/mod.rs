//! The allocators that can serve the program, behind one interface.

pub mod bootstrap;
mod embedded;
mod glibc;
pub mod mappings;
mod next;
mod pool;
mod sampled;
mod statistics;

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Acquire, Release};

use tracemalloc_heaps::Stats;
use tracemalloc_trace::Op;
use tracemalloc_trace::note::NoteWriter;

use crate::settings::Settings;

pub use embedded::{Embedded, embedded_addresses};
pub use glibc::{Glibc, main_arena};
pub use next::next;
pub use pool::{Pool, forget_reports};
pub use sampled::Sampled;

/// Any call that asks for a new block.
#[derive(Clone, Copy)]
pub struct Request {
    pub op: Op,
    /// The size is the product of these. Only calloc has a count other than 1.
    pub count: usize,
    pub item_size: usize,
    /// 0 if the function takes none.
    pub alignment: usize,
}

impl Request {
    #[inline(always)]
    pub fn new(op: Op, size: usize, alignment: usize) -> Request {
        Request { op, count: 1, item_size: size, alignment }
    }

    #[inline(always)]
    pub fn size(self) -> usize {
        self.count.saturating_mul(self.item_size)
    }
}

/// A block's address, or 0 and what `posix_memalign` would return.
#[derive(Clone, Copy)]
pub struct Served {
    pub block: usize,
    pub error: i32,
}

/// Where a live block lies.
pub struct Placement {
    pub pool: &'static Pool,
    /// Header included. 0 if it is unknown.
    pub allocated: usize,
}

/// A value is one use of the allocator: the embedded heap stays locked while it lives.
/// By default, calls go to the next library.
pub trait Allocator {
    /// Whether it may itself call malloc or mmap. Such calls are not the program's.
    const CALLS_ITSELF: bool = false;

    fn enter() -> Self;

    #[inline(always)]
    fn allocate(&mut self, request: Request) -> Served {
        next().allocate(request)
    }

    /// # Safety
    ///
    /// As for realloc.
    #[inline(always)]
    unsafe fn resize(&mut self, block: usize, size: usize) -> usize {
        // SAFETY: as the caller promises.
        unsafe { (next().realloc)(block, size) }
    }

    /// # Safety
    ///
    /// As for free.
    #[inline(always)]
    unsafe fn release(&mut self, block: usize) {
        // SAFETY: as the caller promises.
        unsafe { (next().free)(block) }
    }

    /// Of a block that was just allocated.
    ///
    /// # Safety
    ///
    /// `block` must be live.
    unsafe fn place(&self, block: usize) -> Placement;

    /// Of a block that the program passed. If it is no block, that is for the allocator to report.
    ///
    /// # Safety
    ///
    /// As for free.
    #[inline(always)]
    unsafe fn place_unchecked(&self, block: usize) -> Placement {
        // SAFETY: as the caller promises.
        unsafe { self.place(block) }
    }

    /// # Safety
    ///
    /// As for malloc_usable_size.
    unsafe fn usable_size(&self, block: usize) -> usize {
        // SAFETY: as the caller promises.
        unsafe { (next().malloc_usable_size)(block) }
    }

    fn trim(&mut self, padding: usize) -> i32 {
        (next().malloc_trim)(padding)
    }

    /// The state of the heap, to explain a failure.
    fn stats(&self) -> Option<Stats> {
        None
    }

    fn for_each_pool(visit: impl FnMut(&'static Pool));

    /// Brings up to date a size that cannot be followed. It may take the allocator's locks.
    fn sample() {}

    /// Says in the process note what the allocator is, and what a trace of it holds.
    fn describe(note: &mut NoteWriter, settings: &Settings);
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Kind {
    Unknown,
    /// glibc, with arenas that can be read.
    Glibc,
    /// Any other allocator from a library, whose heap size is measured from time to time.
    Sampled,
    Embedded,
}

static KIND: AtomicU8 = AtomicU8::new(Kind::Unknown as u8);

#[inline(always)]
pub fn kind() -> Kind {
    // SAFETY: only `choose` stores to it, and it stores a `Kind`.
    unsafe { std::mem::transmute(KIND.load(Acquire)) }
}

/// Evaluates `$body` with `$A` as the type of the allocator that [`choose`] chose.
macro_rules! with_allocator {
    ($A:ident => $body:expr) => {
        match $crate::allocator::kind() {
            $crate::allocator::Kind::Glibc => {
                type $A = $crate::allocator::Glibc;
                $body
            }
            $crate::allocator::Kind::Embedded => {
                type $A = $crate::allocator::Embedded;
                $body
            }
            _ => {
                type $A = $crate::allocator::Sampled;
                $body
            }
        }
    };
}
pub(crate) use with_allocator;

/// Runs once, at start-up.
pub fn choose(settings: &mut Settings) {
    next::resolve();
    let embedded = settings.heap.as_ref().map(|(spec, _)| embedded::set_up(spec));
    let kind = match embedded {
        Some(Ok(())) => Kind::Embedded,
        _ if glibc::set_up(&mut settings.warning) => Kind::Glibc,
        _ => {
            sampled::set_up();
            Kind::Sampled
        }
    };
    if let Some(Err(error)) = embedded {
        settings.complaints.print(format_args!(
            "ignoring TRACEMALLOC_HEAP: {error}; the system allocator serves the program\n"
        ));
    }
    KIND.store(kind as u8, Release);
}

/// In a forked child, whose trace starts from an empty heap.
pub fn recover_after_fork() {
    glibc::recover_after_fork();
    mappings::recover_after_fork();
    forget_reports();
}
