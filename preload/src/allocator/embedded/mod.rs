//! Serves the program from one of our own heaps, behind one lock.
//!
//! A call can arrive while its own thread holds that lock: from a signal handler, or from another
//! library's fork handler. It then allocates from the system, and its frees wait in a list.

mod contract;
mod fork;
mod region;

use std::cell::{Cell, UnsafeCell};
use std::ptr::NonNull;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicUsize, compiler_fence};

use once_cell::race::OnceRef;
use tracemalloc_heaps::{AnyHeap, BuildError, Heap, HeapError, Mode, Payload, Region, Spec, Stats};
use tracemalloc_trace::Op;
use tracemalloc_trace::note::NoteWriter;

use super::pool::Layout;
use super::{Allocator, Placement, Pool, Request, Served, next};
use crate::processor::thread_storage;
use crate::settings::Settings;
use crate::sys::memory;
use crate::sys::{Lock, set_errno};
use contract::{ALIGNMENT, layout_of, zero};
use region::Pages;

struct Shared {
    heap: UnsafeCell<AnyHeap<&'static Pages>>,
    pages: &'static Pages,
    addresses: std::ops::Range<usize>,
}

// SAFETY: only the holder of `LOCK` changes the heap.
unsafe impl Sync for Shared {}

static SHARED: OnceRef<Shared> = OnceRef::new();
static LOCK: Lock = Lock::new();
static SIZE: AtomicUsize = AtomicUsize::new(0);
/// Blocks waiting to be freed, linked through their first words.
static WAITING: AtomicUsize = AtomicUsize::new(0);

thread_storage!(in_heap_flag: Cell<bool> = "tracemalloc_in_heap");

/// Whether this thread holds or awaits the lock.
#[inline(always)]
fn in_heap() -> &'static Cell<bool> {
    // SAFETY: the storage lasts as long as the thread, and a cell keeps the reference in it.
    unsafe { &*in_heap_flag() }
}

pub(super) fn set_up(spec: &Spec) -> Result<(), BuildError> {
    let pages: &Pages = Pages::new()
        .and_then(|pages| memory::leak(pages).ok())
        .ok_or(BuildError::StartDoesNotFit)?;
    let heap = AnyHeap::new(spec, pages, Mode::Live)?;
    let (base, header) = (pages.base().as_ptr() as usize, heap.header_size());
    SIZE.store(heap.size(), Relaxed);
    let shared = Shared { heap: heap.into(), pages, addresses: base..base + pages.capacity() };
    let _ = SHARED.set(memory::leak(shared).map_err(|_| BuildError::StartDoesNotFit)?);
    Pool::add(Layout::Embedded { base, header }, &SIZE);
    fork::install_handlers();
    Ok(())
}

/// Empty if there is no embedded heap.
pub fn embedded_addresses() -> std::ops::Range<usize> {
    SHARED.get().map_or(0..0, |shared| shared.addresses.clone())
}

pub struct Embedded {
    shared: &'static Shared,
    /// This thread is already using the heap.
    interrupting: bool,
    /// A lone thread skips the lock.
    locked: bool,
}

impl Embedded {
    #[inline(always)]
    fn heap(&self) -> &AnyHeap<&'static Pages> {
        // SAFETY: this thread has the heap. An interrupting call reads only its own block's header.
        unsafe { &*self.shared.heap.get() }
    }

    #[inline(always)]
    fn change<T>(&mut self, change: impl FnOnce(&mut AnyHeap<&'static Pages>) -> T) -> T {
        debug_assert!(!self.interrupting);
        // SAFETY: this thread has the heap, and is not in the middle of another change.
        let heap = unsafe { &mut *self.shared.heap.get() };
        let result = change(heap);
        SIZE.store(heap.size(), Relaxed);
        result
    }

    /// `None` for a block of the system's.
    #[inline(always)]
    fn own(&self, block: usize) -> Option<NonNull<u8>> {
        NonNull::new(block as *mut u8).filter(|_| self.shared.addresses.contains(&block))
    }

    #[cold]
    fn free_waiting(&mut self) {
        let mut block = WAITING.swap(0, Acquire);
        while block != 0 {
            // SAFETY: `release` linked the block in when the program had finished with it.
            unsafe {
                let following = *(block as *const usize);
                self.release(std::mem::replace(&mut block, following));
            }
        }
    }

    /// For a block that the heap cannot resize itself.
    ///
    /// # Safety
    ///
    /// As for realloc.
    #[cold]
    unsafe fn move_block(&mut self, block: usize, size: usize) -> usize {
        let moved = self.allocate(Request::new(Op::Malloc, size, 0)).block;
        if moved != 0 && block != 0 {
            // SAFETY: both blocks are live, apart, and at least that long.
            unsafe {
                std::ptr::copy_nonoverlapping(
                    block as *const u8,
                    moved as *mut u8,
                    self.usable_size(block).min(size),
                );
                self.release(block);
            }
        }
        moved
    }
}

/// Ends the program, as glibc does.
#[cold]
fn misuse(function: &str, block: usize, error: HeapError) -> ! {
    crate::files::say(format_args!("{function}({block:#x}): {error}"));
    std::process::abort()
}

impl Allocator for Embedded {
    #[inline(always)]
    fn enter() -> Self {
        let interrupting = in_heap().replace(true);
        compiler_fence(SeqCst);
        let locked = !interrupting && !crate::glibc::is_single_threaded();
        if locked {
            LOCK.acquire();
        }
        let shared = SHARED.get().unwrap_or_else(|| std::process::abort());
        let mut heap = Embedded { shared, interrupting, locked };
        if WAITING.load(Relaxed) != 0 && !interrupting {
            heap.free_waiting();
        }
        heap
    }

    #[inline(always)]
    fn allocate(&mut self, request: Request) -> Served {
        if self.interrupting {
            return next().allocate(request);
        }
        let block = layout_of(request).and_then(|(size, alignment)| {
            self.change(|heap| heap.allocate(size, alignment)).ok_or(libc::ENOMEM)
        });
        match block.map(|block| block.as_ptr() as usize) {
            Ok(block) => {
                if request.op == Op::Calloc {
                    // SAFETY: the heap has just given us the block.
                    unsafe { zero(block, request.size()) };
                }
                Served { block, error: 0 }
            }
            Err(error) => {
                if request.op != Op::PosixMemalign || error == libc::ENOMEM {
                    set_errno(error);
                }
                Served { block: 0, error }
            }
        }
    }

    #[inline(always)]
    unsafe fn resize(&mut self, block: usize, size: usize) -> usize {
        // SAFETY: as the caller promises.
        unsafe {
            if block != 0 && size == 0 {
                self.release(block);
                return 0;
            }
            let Some(own) = self.own(block).filter(|_| !self.interrupting) else {
                return self.move_block(block, size);
            };
            match self.change(|heap| heap.reallocate(own, size, ALIGNMENT, Payload::Copy)) {
                Ok(resized) => resized.as_ptr() as usize,
                Err(HeapError::OutOfMemory) => {
                    set_errno(libc::ENOMEM);
                    0
                }
                Err(error) => misuse("realloc", block, error),
            }
        }
    }

    #[inline(always)]
    unsafe fn release(&mut self, block: usize) {
        // SAFETY: the program has finished with the block, which has room for a word.
        unsafe {
            match self.own(block) {
                None => (next().free)(block),
                Some(_) if self.interrupting => {
                    let link = block as *mut usize;
                    *link = WAITING.load(Relaxed);
                    while let Err(first) = WAITING.compare_exchange(*link, block, Release, Relaxed)
                    {
                        *link = first;
                    }
                }
                Some(own) => self
                    .change(|heap| heap.free(own))
                    .unwrap_or_else(|error| misuse("free", block, error)),
            }
        }
    }

    #[inline(always)]
    unsafe fn place(&self, block: usize) -> Placement {
        // SAFETY: the heap checks the pointer, and this thread has the heap.
        let info = self.own(block).and_then(|own| unsafe { self.heap().block_info(own) }.ok());
        Placement { pool: Pool::get(0), allocated: info.map_or(0, |info| info.footprint) }
    }

    #[inline(always)]
    unsafe fn place_unchecked(&self, _block: usize) -> Placement {
        // The lock orders every call, so nothing needs the size of a block that is going.
        Placement { pool: Pool::get(0), allocated: 0 }
    }

    unsafe fn usable_size(&self, block: usize) -> usize {
        // SAFETY: as the caller promises.
        unsafe {
            match self.own(block) {
                Some(own) => self.heap().block_info(own).map_or(0, |info| info.usable),
                None => (next().malloc_usable_size)(block),
            }
        }
    }

    fn trim(&mut self, _padding: usize) -> i32 {
        if self.interrupting {
            return 0;
        }
        self.change(|heap| heap.trim());
        // SAFETY: the heap is locked and ends at its size.
        unsafe { self.shared.pages.unmap_above(self.heap().size()) }.into()
    }

    fn stats(&self) -> Option<Stats> {
        (!self.interrupting).then(|| self.heap().stats())
    }

    fn for_each_pool(mut visit: impl FnMut(&'static Pool)) {
        visit(Pool::get(0));
    }

    fn describe(note: &mut NoteWriter, settings: &Settings) {
        note.text("allocator", "embedded")
            .text("allocator_detail", settings.heap.as_ref().map_or(&[][..], |heap| &heap.1));
        note.text("heap_method", "exact after every call");
        note.text("has", "allocated").text("has", "heap_size");
    }
}

impl Drop for Embedded {
    #[inline(always)]
    fn drop(&mut self) {
        if self.locked {
            LOCK.release();
        }
        compiler_fence(SeqCst);
        in_heap().set(self.interrupting);
    }
}
