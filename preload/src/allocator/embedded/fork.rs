//! Keeps the heap whole across a fork.

use std::cell::UnsafeCell;

use super::Embedded;
use crate::allocator::Allocator;

pub fn install_handlers() {
    // SAFETY: the handlers stay loaded.
    unsafe {
        libc::pthread_atfork(Some(lock_for_fork), Some(unlock_after_fork), Some(unlock_after_fork))
    };
    crate::glibc::lock_streams_first_in_fork();
}

/// The use of the heap that spans a fork, so that the child's copy is not halfway through a call.
struct ForkGuard(UnsafeCell<Option<Embedded>>);

// SAFETY: only the holder of the heap's lock stores a value, and the same thread takes it.
unsafe impl Sync for ForkGuard {}

static FORK_GUARD: ForkGuard = ForkGuard(UnsafeCell::new(None));

extern "C" fn lock_for_fork() {
    let guard = Embedded::enter();
    if !guard.interrupting {
        // SAFETY: this thread holds the lock.
        unsafe { *FORK_GUARD.0.get() = Some(guard) };
    }
}

extern "C" fn unlock_after_fork() {
    // SAFETY: this thread holds the lock, through the guard or through the call that it interrupts.
    drop(unsafe { (*FORK_GUARD.0.get()).take() });
}
