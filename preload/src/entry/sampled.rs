//! The commonest calls to glibc in a session that samples.
//!
//! Most concern no block of the sample and change no arena's size. Those claim no lane.

use tracemalloc_trace::Op;

use super::serve;
use super::start::enter_call;
use crate::allocator::{Allocator, Glibc, Pool, Request, bootstrap};
use crate::recording::{Sampling, Session};
use crate::x86_64::Caller;

#[inline(always)]
pub fn allocate(request: Request, caller: Caller) -> usize {
    let Request { op, count, item_size, .. } = request;
    let Some((_, sampling)) = Session::for_passing_call() else {
        return allocate_otherwise(count, item_size, op, caller);
    };
    let block = Glibc.allocate(request).block;
    // SAFETY: glibc has just returned the block.
    unsafe {
        if is_plain(sampling, block) { block } else { offer(block, request.size(), op, caller) }
    }
}

/// Takes the request in registers, so that the usual case need not store it.
#[cold]
#[inline(never)]
fn allocate_otherwise(count: usize, item_size: usize, op: Op, caller: Caller) -> usize {
    serve::allocate_otherwise(Request { op, count, item_size, alignment: 0 }, caller).block
}

/// Whether the trace has nothing to learn from a new block.
///
/// # Safety
///
/// `block` must be null or live.
#[inline(always)]
unsafe fn is_plain(sampling: &Sampling, block: usize) -> bool {
    block != 0 && {
        // SAFETY: as the caller promises.
        let placement = unsafe { Glibc.place(block) };
        sampling.passes_over(block, &placement) && !placement.pool.has_changed()
    }
}

/// Returns `block`.
///
/// # Safety
///
/// `block` must be null or live, and the program must not have seen it yet.
#[cold]
#[inline(never)]
unsafe fn offer(block: usize, size: usize, op: Op, caller: Caller) -> usize {
    if let Some(call) = enter_call() {
        match &call.session().sampling {
            // SAFETY: as the caller promises.
            Some(sampling) => unsafe {
                call.offer::<Glibc>(sampling, Request::new(op, size, 0), block, caller)
            },
            None => call.cancel(),
        }
    }
    block
}

#[cold]
#[inline(never)]
fn report_size(pool: &'static Pool) {
    if let Some(call) = enter_call() {
        call.pass::<Glibc>(Some(pool));
    }
}

/// The session and the block's pool, if the block can be given up without a record.
///
/// # Safety
///
/// As for free, and `block` must not be null.
#[inline(always)]
unsafe fn passed_over(
    block: usize,
) -> Option<(&'static Session, &'static Sampling, &'static Pool)> {
    let (session, sampling) =
        Session::for_passing_call().filter(|_| !bootstrap::contains(block))?;
    // SAFETY: as the caller promises.
    let placement = unsafe { Glibc.place_unchecked(block) };
    sampling.passes_over(block, &placement).then_some((session, sampling, placement.pool))
}

/// # Safety
///
/// As for realloc.
#[inline(always)]
pub unsafe fn resize(block: usize, size: usize, caller: Caller) -> usize {
    // SAFETY: as the caller promises. What realloc returns is null or live.
    unsafe {
        let found = if block != 0 && size != 0 { passed_over(block) } else { None };
        let Some((_, sampling, pool)) = found else { return resize_otherwise(block, size, caller) };
        let resized = Glibc.resize(block, size);
        if !is_plain(sampling, resized) {
            offer(resized, size, Op::Realloc, caller);
        }
        if pool.has_changed() {
            report_size(pool);
        }
        resized
    }
}

/// # Safety
///
/// As for realloc.
#[inline(never)]
unsafe fn resize_otherwise(block: usize, size: usize, caller: Caller) -> usize {
    // SAFETY: as the caller promises.
    unsafe { serve::resize(block, size, caller) }
}

/// # Safety
///
/// As for free.
#[inline(always)]
pub unsafe fn release(block: usize) {
    if block == 0 {
        return;
    }
    // SAFETY: as the caller promises.
    unsafe {
        let Some((session, _, pool)) = passed_over(block) else {
            return super::malloc::serve_free(block);
        };
        session.note_free(block);
        Glibc.release(block);
        if pool.has_changed() {
            report_size(pool);
        }
    }
}
