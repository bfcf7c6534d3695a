//! The virtual time. Every clock id gives the same time, so deadlines need not say which clock they
//! use.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicU64, Ordering};

use libc::{clockid_t, time_t, timespec, timeval};

pub const SECOND: u64 = 1_000_000_000;
/// The clock does not start at 0, which allocators use to mean "no time".
pub const START: u64 = 1_000_000 * SECOND;
pub const NEVER: u64 = u64::MAX;

static NOW: AtomicU64 = AtomicU64::new(START);

pub fn now() -> u64 {
    NOW.load(Ordering::SeqCst)
}

pub fn advance_to(nanos: u64) {
    NOW.fetch_max(nanos, Ordering::SeqCst);
}

pub fn nanos_of(time: &timespec) -> u64 {
    (time.tv_sec.max(0) as u64).saturating_mul(SECOND).saturating_add(time.tv_nsec as u64)
}

pub fn timespec_of(nanos: u64) -> timespec {
    timespec { tv_sec: (nanos / SECOND) as _, tv_nsec: (nanos % SECOND) as _ }
}

#[unsafe(no_mangle)]
extern "C" fn clock_gettime(clock: clockid_t, time: &mut timespec) -> c_int {
    if matches!(clock, ..0 | libc::CLOCK_PROCESS_CPUTIME_ID | libc::CLOCK_THREAD_CPUTIME_ID) {
        // SAFETY: the kernel only fills in `time`.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, &raw mut *time) } as c_int;
    }
    *time = timespec_of(now());
    0
}

#[unsafe(no_mangle)]
extern "C" fn gettimeofday(time: Option<&mut timeval>, _zone: *mut c_void) -> c_int {
    let timespec { tv_sec, tv_nsec } = timespec_of(now());
    if let Some(time) = time {
        *time = timeval { tv_sec, tv_usec: tv_nsec / 1000 };
    }
    0
}

#[unsafe(no_mangle)]
extern "C" fn time(copy: Option<&mut time_t>) -> time_t {
    let seconds = timespec_of(now()).tv_sec;
    if let Some(copy) = copy {
        *copy = seconds;
    }
    seconds
}
