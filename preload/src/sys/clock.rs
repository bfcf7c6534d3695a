//! The clock that stamps records: the processor's counter if it can be trusted, else nanoseconds.
//!
//! Intervals in the tracer are stated in ticks, and allow for 1 to 5 ticks a nanosecond.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use tracemalloc_trace::block::Instant;

use super::{file, syscall};
use crate::processor::counter;

/// Between 0.2 and 1 millisecond.
pub const MEGATICK: u64 = 1 << 20;
pub const MOST_TICKS_PER_NANO: u64 = 5;

static USES_COUNTER: AtomicBool = AtomicBool::new(false);

/// libc's own. A preloaded one may fake the time, or allocate.
static CLOCK_GETTIME: AtomicUsize = AtomicUsize::new(0);

/// # Safety
///
/// The address must be that of libc's `clock_gettime`.
pub unsafe fn choose(clock_gettime: Option<usize>) {
    CLOCK_GETTIME.store(clock_gettime.unwrap_or(0), Relaxed);
    let source =
        file::read_small::<32>(c"/sys/devices/system/clocksource/clocksource0/current_clocksource");
    USES_COUNTER.store(counter::start(&source), Relaxed);
}

#[inline(never)]
pub fn nanos(clock: libc::clockid_t) -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    type ClockGettime = extern "C" fn(libc::clockid_t, &mut libc::timespec) -> i32;
    // SAFETY: that is the function's type, and the pointer is valid. With a valid clock it cannot
    // fail, so errno is safe.
    unsafe {
        match std::mem::transmute::<usize, Option<ClockGettime>>(CLOCK_GETTIME.load(Relaxed)) {
            Some(clock_gettime) => _ = clock_gettime(clock, &mut time),
            None => _ = syscall!(SYS_clock_gettime, clock, &raw mut time),
        }
    }
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// The nanoseconds for which this thread has run. `None` if a sandbox refuses to say.
pub fn thread_nanos() -> Option<u64> {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is valid.
    unsafe { syscall!(SYS_clock_gettime, libc::CLOCK_THREAD_CPUTIME_ID, &raw mut time) }.ok()?;
    Some(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clock {
    Counter,
    Kernel,
}

impl Clock {
    #[inline(always)]
    pub fn chosen() -> Clock {
        if USES_COUNTER.load(Relaxed) { Clock::Counter } else { Clock::Kernel }
    }

    /// A time that orders events across threads.
    #[inline(always)]
    pub fn exact(self) -> u64 {
        match self {
            Clock::Counter => counter::ordered_ticks(),
            Clock::Kernel => nanos(libc::CLOCK_MONOTONIC),
        }
    }

    /// Cheaper to read and to store, at about a microsecond.
    #[inline(always)]
    pub fn coarse(self) -> u64 {
        const DROPPED_BITS: u64 = (1 << 11) - 1;
        let ticks = match self {
            Clock::Counter => counter::ticks(),
            Clock::Kernel => nanos(libc::CLOCK_MONOTONIC),
        };
        ticks & !DROPPED_BITS
    }
}

pub fn now() -> u64 {
    Clock::chosen().exact()
}

pub fn instant() -> Instant {
    /// A wider gap means that the thread was preempted between the readings.
    const MAX_GAP: u64 = 4000;
    const TRIES: usize = 3;
    let mut instant = Instant::default();
    for _ in 0..TRIES {
        let before = now();
        instant = Instant { nanos: nanos(libc::CLOCK_MONOTONIC), ticks: now() };
        if !USES_COUNTER.load(Relaxed) {
            instant.nanos = instant.ticks;
        }
        if instant.ticks.wrapping_sub(before) < MAX_GAP {
            break;
        }
    }
    instant
}
