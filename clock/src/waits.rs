//! Sleeps and condition variables. A helper waits on the virtual clock, and any other thread in
//! real time, since it is the one that would have to move the clock.

use std::ffi::{c_int, c_uint};

use libc::{clockid_t, pthread_cond_t, pthread_mutex_t, timespec};

use crate::helpers;
use crate::time::{self, NEVER, SECOND};

fn sleep_for(nanos: u64) -> c_int {
    match helpers::current() {
        Some(helper) => _ = helper.sleep(0, time::now().saturating_add(nanos), || ()),
        None => sleep_really(nanos),
    }
    0
}

fn sleep_really(nanos: u64) {
    // SAFETY: the kernel only reads the time.
    unsafe { libc::syscall(libc::SYS_nanosleep, &time::timespec_of(nanos), 0usize) };
}

#[unsafe(no_mangle)]
extern "C" fn sleep(seconds: c_uint) -> c_uint {
    sleep_for(u64::from(seconds) * SECOND) as c_uint
}

#[unsafe(no_mangle)]
extern "C" fn usleep(microseconds: c_uint) -> c_int {
    sleep_for(u64::from(microseconds) * 1000)
}

#[unsafe(no_mangle)]
extern "C" fn nanosleep(length: &timespec, _left: *mut timespec) -> c_int {
    sleep_for(time::nanos_of(length))
}

#[unsafe(no_mangle)]
extern "C" fn clock_nanosleep(
    _clock: clockid_t,
    flags: c_int,
    time: &timespec,
    _left: *mut timespec,
) -> c_int {
    let from = if flags & libc::TIMER_ABSTIME != 0 { time::now() } else { 0 };
    sleep_for(time::nanos_of(time).saturating_sub(from))
}

/// The condition variable itself is never touched; only its address counts.
fn wait(condition: &pthread_cond_t, mutex: *mut pthread_mutex_t, deadline: u64) -> c_int {
    // SAFETY: whoever waits on a condition variable holds its mutex.
    let unlock = || _ = unsafe { libc::pthread_mutex_unlock(mutex) };
    let signalled = match helpers::current() {
        Some(helper) => helper.sleep(address(condition), deadline, unlock),
        None => {
            // This thread can only be waiting for a helper, so run one. A spurious wake-up is
            // allowed.
            unlock();
            if !helpers::run_next(time::now()) {
                sleep_really(SECOND / 1000);
            }
            deadline == NEVER
        }
    };
    // SAFETY: the mutex is the caller's, and was unlocked above.
    unsafe { libc::pthread_mutex_lock(mutex) };
    if signalled { 0 } else { libc::ETIMEDOUT }
}

fn address(condition: &pthread_cond_t) -> usize {
    std::ptr::from_ref(condition).addr()
}

#[unsafe(no_mangle)]
extern "C" fn pthread_cond_wait(condition: &pthread_cond_t, mutex: *mut pthread_mutex_t) -> c_int {
    wait(condition, mutex, NEVER)
}

#[unsafe(no_mangle)]
extern "C" fn pthread_cond_timedwait(
    condition: &pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    deadline: &timespec,
) -> c_int {
    wait(condition, mutex, time::nanos_of(deadline))
}

#[unsafe(no_mangle)]
extern "C" fn pthread_cond_clockwait(
    condition: &pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    _clock: clockid_t,
    deadline: &timespec,
) -> c_int {
    wait(condition, mutex, time::nanos_of(deadline))
}

#[unsafe(no_mangle)]
extern "C" fn pthread_cond_signal(condition: &pthread_cond_t) -> c_int {
    helpers::signal(address(condition), 1);
    0
}

#[unsafe(no_mangle)]
extern "C" fn pthread_cond_broadcast(condition: &pthread_cond_t) -> c_int {
    helpers::signal(address(condition), usize::MAX);
    0
}
