//! The commonest calls to glibc in a session that samples.
//!
//! Most concern no block of the sample and change no arena's size, and those claim no lane. Each
//! first tries its thread's shortcut, then the full test of its block, and then the long way.

use tracemalloc_trace::Op;

use super::serve;
use super::start::enter_call;
use crate::allocator::{Allocator, Glibc, Placement, Pool, Request, bootstrap};
use crate::processor::Caller;
use crate::recording::{Session, Thread, current_session};

#[inline(always)]
pub fn allocate(request: Request, caller: Caller) -> usize {
    if !Thread::current().shortcut.count_call() {
        return allocate_otherwise(request.count, request.item_size, request.op, caller);
    }
    let block = Glibc.allocate(request).block;
    // SAFETY: glibc has just returned the block.
    unsafe { check(block, request.size(), request.op, caller) }
}

/// Takes the request in registers, so that the usual case need not store it.
#[cold]
#[inline(never)]
fn allocate_otherwise(count: usize, item_size: usize, op: Op, caller: Caller) -> usize {
    serve::allocate_otherwise(Request { op, count, item_size, alignment: 0 }, caller).block
}

/// Records what the trace has to learn from a new block, and returns the block.
///
/// # Safety
///
/// `block` must be null or live, and the program must not have seen it yet.
#[inline(always)]
unsafe fn check(block: usize, size: usize, op: Op, caller: Caller) -> usize {
    // SAFETY: as the caller promises.
    unsafe {
        let pool = (block != 0).then(|| Thread::current().shortcut.pool_of_unsampled(block));
        match pool.flatten().is_some_and(|pool| !pool.has_changed()) {
            true => block,
            false => check_in_full(block, size, op, caller),
        }
    }
}

/// # Safety
///
/// As for [`check`].
#[cold]
#[inline(never)]
unsafe fn check_in_full(block: usize, size: usize, op: Op, caller: Caller) -> usize {
    // SAFETY: as the caller promises.
    unsafe {
        if block != 0
            && let Some((_, pool)) = passed_over(block, Glibc.place(block))
            && !pool.has_changed()
        {
            return block;
        }
        let Some(call) = enter_call() else { return block };
        match &call.session().sampling {
            Some(it) => call.offer::<Glibc>(it, Request::new(op, size, 0), block, caller),
            None => call.cancel(),
        }
    }
    block
}

/// The session and the block's pool, if the block is not in the sample.
///
/// # Safety
///
/// `block` must be one that glibc's `free` could be given, and `placement` its own.
#[inline(always)]
unsafe fn passed_over(
    block: usize,
    placement: Placement,
) -> Option<(&'static Session, &'static Pool)> {
    let session = current_session()?;
    let sampling = session.sampling.as_ref().filter(|it| it.passes_over(block, &placement))?;
    // SAFETY: a block that is passed over has a size, and no mapping of its own.
    unsafe { Thread::current().shortcut.remember(sampling.sample, block, placement.pool) };
    Some((session, placement.pool))
}

/// Like [`passed_over`], for a block that the program is freeing. Also `None` if it is time to look
/// at the clock.
///
/// # Safety
///
/// As for free.
#[inline(always)]
unsafe fn can_give_up(block: usize) -> Option<(&'static Session, &'static Pool)> {
    if block == 0 || bootstrap::contains(block) || !Thread::current().shortcut.count_call() {
        return None;
    }
    // SAFETY: as the caller promises.
    unsafe { passed_over(block, Glibc.place_unchecked(block)) }
}

#[inline(always)]
fn follow(pool: &'static Pool) {
    #[cold]
    #[inline(never)]
    fn report(pool: &'static Pool) {
        if let Some(call) = enter_call() {
            call.pass::<Glibc>(Some(pool));
        }
    }
    if pool.has_changed() {
        report(pool);
    }
}

/// # Safety
///
/// As for realloc.
#[inline(always)]
pub unsafe fn resize(block: usize, size: usize, caller: Caller) -> usize {
    /// # Safety
    ///
    /// As for realloc.
    #[inline(never)]
    unsafe fn otherwise(block: usize, size: usize, caller: Caller) -> usize {
        // SAFETY: as the caller promises.
        unsafe { serve::resize(block, size, caller) }
    }
    if block == 0 {
        // glibc's own realloc treats a null block in the same way.
        return allocate(Request::new(Op::Malloc, size, 0), caller);
    }
    // SAFETY: as the caller promises. What realloc returns is null or live.
    unsafe {
        let Some((_, pool)) = can_give_up(block).filter(|_| size != 0) else {
            return otherwise(block, size, caller);
        };
        let resized = check(Glibc.resize(block, size), size, Op::Realloc, caller);
        follow(pool);
        resized
    }
}

/// # Safety
///
/// As for free.
#[inline(always)]
pub unsafe fn release(block: usize) {
    if block == 0 {
        return;
    }
    let shortcut = &Thread::current().shortcut;
    // SAFETY: as the caller promises.
    unsafe {
        if shortcut.count_call()
            && let Some(pool) = shortcut.pool_of_unsampled(block)
        {
            Glibc.release(block);
            follow(pool);
        } else {
            release_otherwise(block);
        }
    }
}

/// # Safety
///
/// As for free.
#[cold]
#[inline(never)]
unsafe fn release_otherwise(block: usize) {
    // SAFETY: as the caller promises.
    unsafe {
        let Some((session, pool)) = can_give_up(block) else {
            return super::malloc::serve_free(block);
        };
        session.note_free(block);
        Glibc.release(block);
        follow(pool);
    }
}
