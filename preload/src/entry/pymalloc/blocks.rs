//! The hooks on pymalloc's malloc, calloc, realloc and free.
//!
//! A request that pymalloc will pass on to malloc is passed to it in a tail call. Malloc's stack is
//! then the same as without the hooks.

use std::ffi::c_void;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use once_cell::race::OnceRef;
use tracemalloc_trace::own_pool::Report;

use super::interface::{
    Allocator, LARGEST_BLOCK, MEMORY_DOMAIN, OBJECT_DOMAIN, Python, SIZE_CLASS_OFFSET, SIZE_STEP,
    SLAB_SIZE,
};
use super::{POOL, PYTHON, arenas};
use crate::entry::own_pool::{alloc, report};
use crate::processor::{Caller, export_with_caller};
use crate::sys::{SignalsBlocked, memory};

/// The allocators lie within this many words of the start of `_PyRuntime`, which is far longer.
const RUNTIME_WORDS: usize = 1024;

static PYMALLOC: OnceRef<Allocator> = OnceRef::new();
static WAS_HOOKED: AtomicBool = AtomicBool::new(false);
/// The word of `_PyRuntime` that holds the malloc for objects.
static MALLOC_IN_RUNTIME: OnceRef<AtomicUsize> = OnceRef::new();

export_with_caller! {
    tracemalloc_pymalloc_malloc(*mut c_void, usize) -> usize => serve_malloc;
    tracemalloc_pymalloc_calloc(*mut c_void, usize, usize) -> usize => serve_calloc;
    tracemalloc_pymalloc_realloc(*mut c_void, usize, usize) -> usize => serve_realloc;
}

/// pymalloc must be serving both of its domains.
pub fn hook(python: &Python) {
    let _signals = SignalsBlocked::new();
    let Ok(pymalloc) = memory::leak(python.allocator()) else { return };
    let ours = Allocator {
        context: PYMALLOC.get_or_init(|| pymalloc).context,
        malloc: tracemalloc_pymalloc_malloc,
        calloc: tracemalloc_pymalloc_calloc,
        realloc: tracemalloc_pymalloc_realloc,
        free: serve_free,
    };
    for domain in [MEMORY_DOMAIN, OBJECT_DOMAIN] {
        // SAFETY: ours passes every call on to pymalloc.
        unsafe { (python.set_allocator)(domain, &ours) };
    }
    // SAFETY: the runtime is a static that is longer than that.
    let runtime = python.runtime.map(|at| unsafe { &*(at as *const [AtomicUsize; RUNTIME_WORDS]) });
    let is_ours = |word: &&AtomicUsize| word.load(Relaxed) == ours.malloc as usize;
    if let Some(word) = runtime.and_then(|words| words.iter().rfind(is_ours)) {
        let _ = MALLOC_IN_RUNTIME.set(word);
    }
    WAS_HOOKED.store(true, Release);
}

/// Whether pymalloc is called directly again, as it can be once Python is initialised anew. Hooks
/// on top of ours, such as those of Python's tracemalloc module, still lead to ours.
pub fn are_unhooked() -> bool {
    let is_hooked = WAS_HOOKED.load(Acquire);
    let current = match PYTHON.get() {
        Some(python) if python.runtime.is_none() => Some(python.allocator().malloc as usize),
        _ => MALLOC_IN_RUNTIME.get().map(|word| word.load(Relaxed)),
    };
    is_hooked && current == Some(pymalloc().malloc as usize)
}

#[inline(always)]
fn pymalloc() -> &'static Allocator {
    // SAFETY: it is set before any hook is.
    unsafe { PYMALLOC.get().unwrap_unchecked() }
}

#[inline(always)]
fn is_small(size: usize) -> bool {
    (1..=LARGEST_BLOCK).contains(&size)
}

/// A small block comes from malloc too if there is no memory for an arena.
#[inline(always)]
fn note_block(block: usize, size: usize, caller: Caller) -> usize {
    if arenas::contain(block) {
        alloc(POOL.load(Relaxed), block, size, size.next_multiple_of(SIZE_STEP), caller);
    }
    block
}

#[inline(always)]
fn note_free(block: usize) {
    report(Report::Free, POOL.load(Relaxed), block, 0);
}

/// A register that the function does not use.
type Unused = usize;

unsafe extern "C" fn serve_malloc(
    context: *mut c_void,
    size: usize,
    _: Unused,
    _: Unused,
    caller: Caller,
) -> usize {
    // SAFETY: the call is Python's, unchanged.
    let real = || unsafe { (pymalloc().malloc)(context, size) };
    if is_small(size) { note_block(real(), size, caller) } else { real() }
}

unsafe extern "C" fn serve_calloc(
    context: *mut c_void,
    count: usize,
    item_size: usize,
    _: Unused,
    caller: Caller,
) -> usize {
    // SAFETY: the call is Python's, unchanged.
    let real = || unsafe { (pymalloc().calloc)(context, count, item_size) };
    let size = count.saturating_mul(item_size);
    if is_small(size) { note_block(real(), size, caller) } else { real() }
}

/// It is recorded as a free and an allocation.
unsafe extern "C" fn serve_realloc(
    context: *mut c_void,
    old: usize,
    size: usize,
    _: Unused,
    caller: Caller,
) -> usize {
    // SAFETY: the call is Python's, unchanged.
    let real = || unsafe { (pymalloc().realloc)(context, old, size) };
    let was_small = arenas::contain(old);
    if was_small {
        note_free(old);
    }
    // A block from malloc stays there, whatever its new size.
    if !is_small(size) || old != 0 && !was_small {
        return real();
    }
    let block = real();
    // After a failure, the old block is still there.
    let live = if block == 0 { old } else { block };
    if arenas::contain(live) {
        // A block that shrinks a little keeps its size class.
        // SAFETY: the block is in a slab, which starts with its header.
        let class = unsafe { *((live / SLAB_SIZE * SLAB_SIZE + SIZE_CLASS_OFFSET) as *const u32) };
        let taken = (class as usize + 1) * SIZE_STEP;
        alloc(POOL.load(Relaxed), live, size.min(taken), taken, caller);
    }
    block
}

unsafe extern "C" fn serve_free(context: *mut c_void, block: usize) {
    if arenas::contain(block) {
        note_free(block);
    }
    // SAFETY: the call is Python's, unchanged.
    unsafe { (pymalloc().free)(context, block) }
}
