//! A part of the heap whose size the tracer follows, such as one arena.

use std::cell::UnsafeCell;
use std::mem::MaybeUninit;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize};

use tracemalloc_glibc::{HEAP_SPAN, chunk};
use tracemalloc_trace::note::NoteWriter;

use crate::glibc::heap::Arena;

const MAX_POOLS: usize = 4096;

/// What a pool's note says.
#[derive(Clone, Copy)]
pub enum Layout {
    MainArena(Arena),
    OtherArena(Arena),
    OwnMappings,
    Embedded { base: usize, header: usize },
    Opaque,
}

pub struct Pool {
    /// The word in which the allocator keeps the size.
    size: AtomicPtr<AtomicUsize>,
    /// The sum of the changes in the trace. Written only when the size changes.
    reported: AtomicUsize,
    /// Whether the trace has the pool's note.
    described: AtomicBool,
    /// Whether the main arena's note says that it is one range.
    contiguous: AtomicBool,
    /// Written before `size`, and never again. All else starts as zeros, which keeps the table out of the file.
    layout: UnsafeCell<MaybeUninit<Layout>>,
}

// SAFETY: `layout` is only read after `add` has published the pool.
unsafe impl Sync for Pool {}

static POOLS: [Pool; MAX_POOLS] = [const { Pool::unused() }; MAX_POOLS];
static COUNT: AtomicUsize = AtomicUsize::new(0);
/// The size of a pool that has none to follow.
pub static NO_SIZE: AtomicUsize = AtomicUsize::new(0);

impl Pool {
    const fn unused() -> Pool {
        Pool {
            size: AtomicPtr::new(std::ptr::null_mut()),
            reported: AtomicUsize::new(0),
            described: AtomicBool::new(false),
            contiguous: AtomicBool::new(false),
            layout: UnsafeCell::new(MaybeUninit::zeroed()),
        }
    }

    /// Ids count up from 0. `None` when they have run out.
    pub(super) fn add(layout: Layout, size: &'static AtomicUsize) -> Option<&'static Pool> {
        let pool = POOLS.get(COUNT.fetch_add(1, Relaxed))?;
        // SAFETY: the count gave this pool to this call alone.
        unsafe { (*pool.layout.get()).write(layout) };
        pool.size.store(std::ptr::from_ref(size).cast_mut(), Release);
        Some(pool)
    }

    /// Only for an id that [`Pool::add`] has given out.
    #[inline(always)]
    pub(super) fn get(id: u16) -> &'static Pool {
        &POOLS[usize::from(id) % MAX_POOLS]
    }

    #[inline(always)]
    pub fn id(&'static self) -> u16 {
        ((std::ptr::from_ref(self) as usize - POOLS.as_ptr() as usize) / size_of::<Pool>()) as u16
    }

    #[inline(always)]
    pub(super) fn size_word(&self) -> &'static AtomicUsize {
        // SAFETY: a pool is only seen after `add` has stored a static's address.
        unsafe { &*self.size.load(Acquire) }
    }

    pub(super) fn layout(&self) -> Layout {
        // SAFETY: a pool is only seen after `add` has written it.
        unsafe { (*self.layout.get()).assume_init() }
    }

    #[inline(always)]
    pub fn has_changed(&self) -> bool {
        self.size_word().load(Relaxed) != self.reported.load(Relaxed)
    }

    /// The change that the caller must record. Changes add up in any order, so threads may race.
    pub fn take_change(&self) -> i64 {
        let mut change = 0;
        while self.has_changed() {
            let size = self.size_word().load(Relaxed);
            change += size as i64 - self.reported.swap(size, AcqRel) as i64;
        }
        change
    }

    /// Whether the trace lacks a note that is true of the pool now.
    pub fn needs_note(&self) -> bool {
        match self.layout() {
            Layout::MainArena(arena) if arena.size().load(Relaxed) == 0 => false,
            Layout::MainArena(arena)
                if self.contiguous.load(Relaxed) && arena.break_start().is_none() =>
            {
                true
            }
            _ => !self.described.load(Relaxed),
        }
    }

    pub fn describe(&'static self, note: &mut NoteWriter) {
        self.described.store(true, Relaxed);
        note.number("id", self.id().into());
        let mut say = |name: &[u8], kind, base: usize, header: usize| {
            note.text("name", name)
                .text("kind", kind)
                .number("base", base as u64)
                .number("header", header as u64);
        };
        match self.layout() {
            Layout::MainArena(arena) => {
                let start = arena.break_start();
                self.contiguous.store(start.is_some(), Relaxed);
                say(
                    b"main arena",
                    start.map_or("opaque", |_| "contiguous"),
                    start.unwrap_or(0),
                    chunk::OVERHEAD,
                );
            }
            Layout::OtherArena(arena) => {
                // Pools 0 and 1 are the main arena and the mmapped blocks.
                let name =
                    crate::sys::Text::<16>::formatted(format_args!("arena {}", self.id() - 1));
                say(&name, "regions", arena.first_header(), chunk::OVERHEAD);
                note.number("span", HEAP_SPAN as u64);
            }
            Layout::OwnMappings => say(b"mmapped", "mapped", 0, chunk::BLOCK),
            Layout::Embedded { base, header } => say(b"heap", "contiguous", base, header),
            Layout::Opaque => say(b"heap", "opaque", 0, 0),
        }
    }
}

/// Makes every pool report its whole size again, under the id that it had in the parent.
pub fn forget_reports() {
    for pool in POOLS.iter().take(COUNT.load(Relaxed)) {
        pool.reported.store(0, Relaxed);
        pool.described.store(false, Relaxed);
    }
}
