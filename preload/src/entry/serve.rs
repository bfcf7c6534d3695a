//! Decides who serves a call, and whether it is recorded.
//!
//! Only the usual case, a recorded call to glibc, is inlined into the entry points.

use tracemalloc_trace::Op;

use super::start::enter_call;
use crate::allocator::{Allocator, Glibc, Kind, Request, Served, bootstrap, kind, with_allocator};
use crate::glibc::attached::is_attached;
use crate::processor::Caller;
use crate::recording::{Thread, UsualCall};

#[inline(always)]
pub fn allocate(request: Request, caller: Caller) -> Served {
    match UsualCall::enter_quickly() {
        Some(call) => call.allocate::<Glibc>(request, caller),
        None => allocate_otherwise(request, caller),
    }
}

#[inline(never)]
pub fn allocate_otherwise(request: Request, caller: Caller) -> Served {
    match enter_call() {
        Some(call) => match &call.session().sampling {
            Some(sampling) => {
                super::malloc::switch_to_sampling();
                with_allocator!(A => call.allocate_sampled::<A>(sampling, request, caller))
            }
            None => with_allocator!(A => call.allocate::<A>(request, caller)),
        },
        // Not for an attached tracer: after it has detached, the real free would be given this
        // block.
        None if Thread::current().internal.get() && !is_attached() => bootstrap::allocate(request),
        None => with_allocator!(A => A::enter().allocate(request)),
    }
}

/// # Safety
///
/// As for realloc.
#[inline(always)]
pub unsafe fn resize(block: usize, size: usize, caller: Caller) -> usize {
    // SAFETY: as the caller promises.
    unsafe {
        if bootstrap::contains(block) {
            return move_from_bootstrap(block, size, caller);
        }
        match UsualCall::enter_quickly() {
            Some(call) => call.resize::<Glibc>(block, size, caller),
            None => resize_otherwise(block, size, caller),
        }
    }
}

/// # Safety
///
/// As for realloc.
#[inline(never)]
unsafe fn resize_otherwise(block: usize, size: usize, caller: Caller) -> usize {
    // SAFETY: as the caller promises.
    unsafe {
        match enter_call() {
            Some(call) => match &call.session().sampling {
                Some(it) => with_allocator!(A => call.resize_sampled::<A>(it, block, size, caller)),
                None => with_allocator!(A => call.resize::<A>(block, size, caller)),
            },
            None if block == 0 => {
                allocate_otherwise(Request::new(Op::Malloc, size, 0), caller).block
            }
            None => with_allocator!(A => A::enter().resize(block, size)),
        }
    }
}

/// # Safety
///
/// `block` must be from the bootstrap buffer.
#[cold]
unsafe fn move_from_bootstrap(block: usize, size: usize, caller: Caller) -> usize {
    let moved = allocate_otherwise(Request::new(Op::Malloc, size, 0), caller).block;
    if moved != 0 {
        // SAFETY: the blocks are apart, and both are at least that long.
        unsafe {
            std::ptr::copy_nonoverlapping(
                block as *const u8,
                moved as *mut u8,
                bootstrap::size(block).min(size),
            )
        };
    }
    moved
}

/// # Safety
///
/// As for free.
#[inline(always)]
pub unsafe fn release(block: usize) {
    if block == 0 || bootstrap::contains(block) {
        return;
    }
    // SAFETY: as the caller promises.
    unsafe {
        match UsualCall::enter_quickly() {
            Some(call) => call.release::<Glibc>(block),
            None => release_otherwise(block),
        }
    }
}

/// # Safety
///
/// As for free.
#[inline(never)]
unsafe fn release_otherwise(block: usize) {
    // SAFETY: as the caller promises.
    unsafe {
        match enter_call() {
            Some(call) => match &call.session().sampling {
                Some(sampling) => with_allocator!(A => call.release_sampled::<A>(sampling, block)),
                None => with_allocator!(A => call.release::<A>(block)),
            },
            // A block from before we knew the allocator can only be left.
            None if kind() == Kind::Unknown => {}
            None => with_allocator!(A => A::enter().release(block)),
        }
    }
}
