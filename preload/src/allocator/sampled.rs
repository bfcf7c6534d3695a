//! Any other allocator. Its heap size is measured from time to time.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::race::OnceRef;
use tracemalloc_glibc::chunk;
use tracemalloc_trace::note::NoteWriter;

use super::pool::Layout;
use super::{Allocator, Placement, Pool, next, statistics};
use crate::settings::Settings;

/// What to add to a usable size; unset if `malloc_usable_size` is not the allocator's own.
static HEADER: OnceRef<usize> = OnceRef::new();
static SIZE: AtomicUsize = AtomicUsize::new(0);

pub struct Sampled;

pub(super) fn set_up() {
    statistics::choose();
    if next().defines(c"malloc_usable_size").is_some() {
        let _ = HEADER.set(if next().is_glibc() { &chunk::OVERHEAD } else { &0 });
    }
    Pool::add(Layout::Opaque, &SIZE);
}

impl Allocator for Sampled {
    const CALLS_ITSELF: bool = true;

    #[inline(always)]
    fn enter() -> Self {
        Sampled
    }

    #[inline(always)]
    unsafe fn place(&self, block: usize) -> Placement {
        // SAFETY: the block is live, and the function is its allocator's.
        let allocated =
            HEADER.get().map_or(0, |header| header + unsafe { self.usable_size(block) });
        Placement { pool: Pool::get(0), allocated }
    }

    fn for_each_pool(mut visit: impl FnMut(&'static Pool)) {
        visit(Pool::get(0));
    }

    fn sample() {
        if let Some(size) = statistics::heap_size() {
            SIZE.store(size, Relaxed);
        }
    }

    fn describe(note: &mut NoteWriter, _: &Settings) {
        let statistics::Family { name, method, .. } = statistics::family();
        note.text("allocator", name).text("allocator_detail", next().path);
        if HEADER.get().is_some() {
            note.text("has", "allocated");
        }
        // Until a sample succeeds, the size is unknown. The note is then written again.
        if Sampled::has_size() {
            note.text("has", "heap_size").text("heap_method", method).number("heap_sampled", 1);
        }
    }
}

impl Sampled {
    pub fn has_size() -> bool {
        SIZE.load(Relaxed) > 0
    }
}
