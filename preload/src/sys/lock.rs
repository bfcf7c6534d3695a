//! A lock that, unlike std's, can be reset in a forked child and held across calls.

use std::cell::UnsafeCell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::syscall;

/// Sleeps while `word` holds `expected`, for at most `timeout`. It may wake early.
pub fn futex_wait(word: &AtomicU32, expected: u32, timeout: Option<&libc::timespec>) {
    let timeout = timeout.map_or(std::ptr::null(), std::ptr::from_ref);
    // SAFETY: the word is valid, and the timeout is valid or null.
    let _ = unsafe {
        syscall!(
            SYS_futex,
            word.as_ptr(),
            libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG,
            expected,
            timeout
        )
    };
}

pub fn futex_wake(word: &AtomicU32) {
    // SAFETY: the word is valid.
    let _ = unsafe {
        syscall!(SYS_futex, word.as_ptr(), libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG, 1)
    };
}

const FREE: u32 = 0;
const HELD: u32 = 1;
const CONTENDED: u32 = 2;

pub struct Lock(AtomicU32);

impl Lock {
    pub const fn new() -> Lock {
        Lock(AtomicU32::new(FREE))
    }

    #[inline]
    pub fn try_acquire(&self) -> bool {
        self.0.compare_exchange(FREE, HELD, Acquire, Relaxed).is_ok()
    }

    #[inline]
    pub fn acquire(&self) {
        if !self.try_acquire() {
            self.wait();
        }
    }

    #[cold]
    fn wait(&self) {
        const SPINS: u32 = 100;
        for _ in 0..SPINS {
            std::hint::spin_loop();
            if self.0.load(Relaxed) == FREE && self.try_acquire() {
                return;
            }
        }
        while self.0.swap(CONTENDED, Acquire) != FREE {
            futex_wait(&self.0, CONTENDED, None);
        }
    }

    /// In a forked child, this also frees a lock that a thread of the parent held.
    #[inline]
    pub fn release(&self) {
        if self.0.swap(FREE, Release) == CONTENDED {
            futex_wake(&self.0);
        }
    }

    pub fn hold<T>(&self, work: impl FnOnce() -> T) -> T {
        self.acquire();
        let result = work();
        self.release();
        result
    }
}

pub struct Mutex<T> {
    lock: Lock,
    value: UnsafeCell<T>,
}

// SAFETY: the lock gives one thread at a time the value.
unsafe impl<T: Send> Sync for Mutex<T> {}

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Mutex<T> {
        Mutex { lock: Lock::new(), value: UnsafeCell::new(value) }
    }

    pub fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the lock is held while the reference lives.
        self.lock.hold(|| work(unsafe { &mut *self.value.get() }))
    }

    pub fn try_with<R>(&self, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.lock.try_acquire().then(|| {
            // SAFETY: the lock is held while the reference lives.
            let result = work(unsafe { &mut *self.value.get() });
            self.lock.release();
            result
        })
    }

    /// For a forked child. The value must be usable wherever its holder was stopped.
    pub fn reset_lock(&self) {
        self.lock.release();
    }
}
