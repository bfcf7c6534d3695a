//! The functions behind the pools of `include/tracemalloc.h`.

use std::ffi::{CStr, c_char, c_uint, c_void};

use tracemalloc_trace::own_pool::{MAX_ID, Report};

use super::start::enter_call;
use crate::glibc::attached::is_attached;
use crate::processor::{Caller, export_with_caller};
use crate::recording::UsualCall;

export_with_caller! {
    tracemalloc_api_pool_alloc(c_uint, *const c_void, usize, usize) => serve_alloc;
}

#[inline(always)]
pub(super) fn alloc(pool: u16, block: usize, size: usize, taken: usize, caller: Caller) {
    match UsualCall::enter_quickly() {
        Some(call) => call.pool_alloc(pool, block, size, taken, caller),
        None => alloc_otherwise(pool, block, size, taken, caller),
    }
}

#[inline(never)]
fn alloc_otherwise(pool: u16, block: usize, size: usize, taken: usize, caller: Caller) {
    if let Some(call) = enter_call() {
        call.pool_alloc(pool, block, size, taken, caller);
    }
}

#[inline(always)]
pub(super) fn report(report: Report, pool: u16, start: usize, len: usize) {
    match UsualCall::enter_quickly() {
        Some(call) => call.pool_report(report, pool, start, len),
        None => report_otherwise(report, pool, start, len),
    }
}

#[inline(never)]
fn report_otherwise(report: Report, pool: u16, start: usize, len: usize) {
    if let Some(call) = enter_call() {
        call.pool_report(report, pool, start, len);
    }
}

#[inline(always)]
fn id(pool: c_uint) -> Option<u16> {
    u16::try_from(pool).ok().filter(|id| (1..=MAX_ID).contains(id))
}

/// An attached tracer records no pool: it has missed the earlier blocks, and will miss the later
/// ones.
#[unsafe(no_mangle)]
unsafe extern "C" fn tracemalloc_api_pool_named(name: *const c_char, flags: c_uint) -> c_uint {
    if name.is_null() || is_attached() {
        return 0;
    }
    // SAFETY: the program passes a string.
    let name = unsafe { CStr::from_ptr(name) }.to_bytes();
    enter_call().map_or(0, |call| call.own_pool(name, flags, || false).into())
}

extern "C" fn serve_alloc(pool: c_uint, block: usize, size: usize, taken: usize, caller: Caller) {
    if let Some(pool) = id(pool).filter(|_| block != 0) {
        alloc(pool, block, size, taken, caller);
    }
}

#[unsafe(no_mangle)]
extern "C" fn tracemalloc_api_pool_free(pool: c_uint, block: usize) {
    if let Some(pool) = id(pool).filter(|_| block != 0) {
        report(Report::Free, pool, block, 0);
    }
}

fn report_range(kind: Report, pool: c_uint, start: usize, len: usize) {
    if let Some(pool) = id(pool) {
        report_otherwise(kind, pool, start, len);
    }
}

#[unsafe(no_mangle)]
extern "C" fn tracemalloc_api_pool_free_all(pool: c_uint, start: usize, len: usize) {
    report_range(Report::FreeAll, pool, start, len);
}

#[unsafe(no_mangle)]
extern "C" fn tracemalloc_api_pool_add_region(pool: c_uint, start: usize, len: usize) {
    if start != 0 {
        report_range(Report::AddRegion, pool, start, len);
    }
}

#[unsafe(no_mangle)]
extern "C" fn tracemalloc_api_pool_remove_region(pool: c_uint, start: usize, len: usize) {
    report_range(Report::RemoveRegion, pool, start, len);
}
