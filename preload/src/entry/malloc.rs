//! The malloc family.

use std::ffi::{c_int, c_void};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Relaxed, Release};

use tracemalloc_trace::{Op, Record};

use super::sampled;
use super::serve::{self, allocate};
use super::start::{allocator_is_known, enter_call};
use crate::allocator::{Allocator, Kind, Request, bootstrap, kind, next, with_allocator};
use crate::processor::{Caller, export_switchable, export_with_caller};
use crate::recording::Occasion;
use crate::sys::memory::page;

export_switchable! {
    malloc(usize) -> *mut c_void => MALLOC;
    calloc(usize, usize) -> *mut c_void => CALLOC;
    realloc(*mut c_void, usize) -> *mut c_void => REALLOC;
    free(*mut c_void) => FREE;
}

// malloc jumps through this pointer, so that no call has to test whether the session samples.
static MALLOC: AtomicPtr<()> = AtomicPtr::new(serve_malloc as *mut ());
static CALLOC: AtomicPtr<()> = AtomicPtr::new(serve_calloc as *mut ());
static REALLOC: AtomicPtr<()> = AtomicPtr::new(serve_realloc as *mut ());
static FREE: AtomicPtr<()> = AtomicPtr::new(serve_free as *mut ());

/// Either set of functions is right for any session, so they need not change at once.
#[inline]
pub(super) fn switch_to_sampling() {
    if kind() == Kind::Glibc && FREE.load(Relaxed) != sample_free as *mut () {
        MALLOC.store(sample_malloc as *mut (), Release);
        CALLOC.store(sample_calloc as *mut (), Release);
        REALLOC.store(sample_realloc as *mut (), Release);
        FREE.store(sample_free as *mut (), Release);
    }
}

export_with_caller! {
    reallocarray(*mut c_void, usize, usize) -> *mut c_void => serve_reallocarray;
    posix_memalign(*mut *mut c_void, usize, usize) -> c_int => serve_posix_memalign;
    aligned_alloc(usize, usize) -> *mut c_void => serve_aligned_alloc;
    memalign(usize, usize) -> *mut c_void => serve_memalign;
    valloc(usize) -> *mut c_void => serve_valloc;
    pvalloc(usize) -> *mut c_void => serve_pvalloc;
}

/// A register that the function does not use.
type Unused = usize;

extern "C" fn serve_malloc(size: usize, _: Unused, _: Unused, _: Unused, caller: Caller) -> usize {
    allocate(Request::new(Op::Malloc, size, 0), caller).block
}

extern "C" fn serve_calloc(
    count: usize,
    item_size: usize,
    _: Unused,
    _: Unused,
    caller: Caller,
) -> usize {
    allocate(Request { op: Op::Calloc, count, item_size, alignment: 0 }, caller).block
}

unsafe extern "C" fn serve_realloc(
    block: usize,
    size: usize,
    _: Unused,
    _: Unused,
    caller: Caller,
) -> usize {
    // SAFETY: the program keeps realloc's contract.
    unsafe { serve::resize(block, size, caller) }
}

extern "C" fn sample_malloc(size: usize, _: Unused, _: Unused, _: Unused, caller: Caller) -> usize {
    sampled::allocate(Request::new(Op::Malloc, size, 0), caller)
}

extern "C" fn sample_calloc(
    count: usize,
    item_size: usize,
    _: Unused,
    _: Unused,
    caller: Caller,
) -> usize {
    sampled::allocate(Request { op: Op::Calloc, count, item_size, alignment: 0 }, caller)
}

unsafe extern "C" fn sample_realloc(
    block: usize,
    size: usize,
    _: Unused,
    _: Unused,
    caller: Caller,
) -> usize {
    // SAFETY: the program keeps realloc's contract.
    unsafe { sampled::resize(block, size, caller) }
}

unsafe extern "C" fn sample_free(block: usize) {
    // SAFETY: the program keeps free's contract.
    unsafe { sampled::release(block) }
}

/// No allocator can give `usize::MAX` bytes, so an overflow fails with ENOMEM as it should.
unsafe extern "C" fn serve_reallocarray(
    block: usize,
    count: usize,
    size: usize,
    _: Unused,
    caller: Caller,
) -> usize {
    // SAFETY: the program keeps realloc's contract.
    unsafe { serve_realloc(block, count.saturating_mul(size), 0, 0, caller) }
}

unsafe extern "C" fn serve_posix_memalign(
    result: *mut usize,
    alignment: usize,
    size: usize,
    _: Unused,
    caller: Caller,
) -> c_int {
    let served = allocate(Request::new(Op::PosixMemalign, size, alignment), caller);
    if served.error == 0 {
        // SAFETY: the program passes a place for the result.
        unsafe { *result = served.block };
    }
    served.error
}

extern "C" fn serve_aligned_alloc(
    alignment: usize,
    size: usize,
    _: Unused,
    _: Unused,
    caller: Caller,
) -> usize {
    allocate(Request::new(Op::AlignedAlloc, size, alignment), caller).block
}

extern "C" fn serve_memalign(
    alignment: usize,
    size: usize,
    _: Unused,
    _: Unused,
    caller: Caller,
) -> usize {
    allocate(Request::new(Op::Memalign, size, alignment), caller).block
}

extern "C" fn serve_valloc(size: usize, _: Unused, _: Unused, _: Unused, caller: Caller) -> usize {
    allocate(Request::new(Op::Valloc, size, page()), caller).block
}

extern "C" fn serve_pvalloc(size: usize, _: Unused, _: Unused, _: Unused, caller: Caller) -> usize {
    allocate(Request::new(Op::Pvalloc, size, page()), caller).block
}

/// Ours, whatever another library has put before it.
#[inline(never)]
pub(super) unsafe extern "C" fn serve_free(block: usize) {
    // SAFETY: the program keeps free's contract.
    unsafe { serve::release(block) }
}

// A plain free is a right way to serve the sized ones, and older allocators have no other.
export_with_caller! {
    free_sized(*mut c_void, usize) => serve_free;
    free_aligned_sized(*mut c_void, usize, usize) => serve_free;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(block: usize) -> usize {
    // SAFETY: the program passes null or a live block.
    unsafe {
        match block {
            _ if bootstrap::contains(block) => bootstrap::size(block),
            _ if block == 0 || !allocator_is_known() => 0,
            _ => with_allocator!(A => A::enter().usable_size(block)),
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn malloc_trim(padding: usize) -> c_int {
    let result =
        if allocator_is_known() { with_allocator!(A => A::enter().trim(padding)) } else { 0 };
    if let Some(call) = enter_call() {
        call.sampling_allocator().sample_and(|lane, scratch| {
            lane.note(scratch, Record::new(Op::Trim, result as u64, padding as u64));
            if result != 0 {
                lane.session.take_census(Occasion::Moment, scratch);
            }
        });
    }
    result
}

#[unsafe(no_mangle)]
extern "C" fn mallopt(parameter: c_int, value: c_int) -> c_int {
    if let Some(call) = enter_call() {
        call.note(Record::new(Op::Mallopt, i64::from(parameter) as u64, i64::from(value) as u64));
    }
    if allocator_is_known() { (next().mallopt)(parameter, value) } else { 0 }
}
