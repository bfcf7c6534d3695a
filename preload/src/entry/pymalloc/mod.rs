//! Records CPython's allocator for small objects as a pool, through the hooks that Python offers.
//!
//! Only the hook for arenas is set at start-up, since Python chooses its allocator later. The first
//! arena shows that it has chosen pymalloc, and the hooks for blocks are set then.

mod arenas;
mod blocks;
mod interface;

use std::ffi::{CStr, c_void};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16};

use once_cell::race::OnceRef;
use tracemalloc_trace::own_pool::{Report, SINGLE_FREES, WHOLE_REGIONS};

use super::own_pool::report;
use super::start::enter_call;
use crate::glibc::environment;
use crate::recording::{Thread, active_session};
use crate::sys::memory;
use interface::{ARENA_SIZE, ArenaAllocator, Python};

const NAME: &[u8] = b"pymalloc";

static PYTHON: OnceRef<Python> = OnceRef::new();
static HAS_HAD_AN_ARENA: AtomicBool = AtomicBool::new(false);
/// 0 unless pymalloc is being recorded.
static POOL: AtomicU16 = AtomicU16::new(0);

/// For the library's constructor. It does nothing unless the program has a known Python.
pub(super) fn hook() {
    if !active_session().is_some_and(|session| session.tracer.settings.pymalloc) {
        return;
    }
    let find = || memory::leak(Python::find()?).ok();
    let Some(python) = Thread::current().internally(find) else { return };
    let python = PYTHON.get_or_init(|| python);
    let ours = ArenaAllocator { alloc: take_arena, free: give_arena_back, ..python.arenas };
    // SAFETY: ours passes every call on to the allocator that it replaces.
    unsafe { (python.set_arena_allocator)(&ours) };
}

/// Python calls this for the stacks of its frames too. Those are smaller than an arena.
unsafe extern "C" fn take_arena(context: *mut c_void, size: usize) -> usize {
    let Some(python) = PYTHON.get() else { return 0 };
    // SAFETY: the call is Python's, unchanged.
    let take = || unsafe { (python.arenas.alloc)(context, size) };
    if size != ARENA_SIZE {
        return take();
    }
    let start = take();
    if !HAS_HAD_AN_ARENA.swap(true, Relaxed) {
        begin(python);
    }
    let pool = POOL.load(Acquire);
    if pool != 0 && start != 0 && arenas::add(start) {
        report(Report::AddRegion, pool, start, size);
    }
    start
}

unsafe extern "C" fn give_arena_back(context: *mut c_void, start: usize, size: usize) {
    let Some(python) = PYTHON.get() else { return };
    if size == ARENA_SIZE && arenas::remove(start) {
        report(Report::RemoveRegion, POOL.load(Relaxed), start, size);
    }
    // SAFETY: the call is Python's, unchanged.
    unsafe { (python.arenas.free)(context, start, size) }
}

/// Runs inside Python's first small allocation, whose block is the only one that goes unrecorded.
#[cold]
fn begin(python: &'static Python) {
    let obstacle = obstacle(python);
    let pool = enter_call().map_or(0, |call| match obstacle {
        Some(why) => call.leave_out_pool(NAME, why),
        None => call.own_pool(NAME, WHOLE_REGIONS | SINGLE_FREES, blocks::are_unhooked),
    });
    if pool != 0 {
        POOL.store(pool, Release);
        blocks::hook(python);
    }
}

fn obstacle(python: &Python) -> Option<&'static str> {
    // SAFETY: the function takes no argument, and gives null or a static string.
    let allocator = unsafe { (python.allocator_name)().as_ref().map(|it| CStr::from_ptr(it)) };
    let wants_statistics =
        |it: &[u8]| it.strip_prefix(b"PYTHONMALLOCSTATS=").is_some_and(|value| !value.is_empty());
    match allocator.map(CStr::to_bytes) {
        Some(NAME) if environment::variables().any(wants_statistics) => {
            Some("hooks on it would silence PYTHONMALLOCSTATS")
        }
        Some(NAME) => None,
        Some(b"pymalloc_debug") => Some("Python's debug hooks are on, as with -X dev"),
        _ => Some("the program has hooks of its own on Python's allocator"),
    }
}
