//! A clock that moves only when a replay worker says so.
//!
//! A worker preloads this after the allocator, which then sees the recorded run's time. Threads
//! that the allocator starts for itself are called helpers here. They sleep on this clock, and wake
//! one at a time while the worker waits, so every replay of a script takes the same course.
//!
//! The allocator calls in here from inside malloc, so nothing may allocate.

mod helpers;
mod time;
mod waits;

use std::sync::atomic::Ordering;

/// Takes one step towards `until`, in nanoseconds of the recorded run: runs the next helper that is
/// due by then. Returns false, with the clock at `until`, once there is none.
#[unsafe(no_mangle)]
pub extern "C" fn tracemalloc_clock_step(until: u64) -> bool {
    let until = until.saturating_add(time::START).min(time::NEVER - 1);
    let ran = helpers::run_next(until);
    if !ran {
        time::advance_to(until);
    }
    ran
}

/// Threads that start in `routine` are the worker's own, and no helpers.
#[unsafe(no_mangle)]
pub extern "C" fn tracemalloc_clock_exempt(routine: helpers::Routine) {
    helpers::EXEMPT.store(routine as usize, Ordering::SeqCst);
}
