//! The optional thread that drains half-full rings, so that the program's own threads need not.

use std::ffi::c_void;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::scratch::on_own_stack;
use super::{Session, Thread};
use crate::sys::{futex_wait, futex_wake, process};

static WORK_WAITING: AtomicU32 = AtomicU32::new(0);

pub(super) fn wake() {
    if WORK_WAITING.swap(1, Release) == 0 {
        futex_wake(&WORK_WAITING);
    }
}

/// Not from inside malloc. If the thread cannot start, the producers drain their rings themselves.
pub fn start(session: &'static Session) {
    // The thread inherits the blocked signals, and so never takes one that is meant for the program.
    Thread::current().internally(|| {
        let mut thread = 0;
        // SAFETY: the session lasts for ever, and the thread is detached once.
        unsafe {
            if libc::pthread_create(
                &mut thread,
                std::ptr::null(),
                run,
                std::ptr::from_ref(session).cast_mut().cast(),
            ) == 0
            {
                libc::pthread_setname_np(thread, c"tracemalloc".as_ptr());
                libc::pthread_detach(thread);
            }
        }
    });
}

extern "C" fn run(session: *mut c_void) -> *mut c_void {
    const IDLE_CHECK: libc::timespec = libc::timespec { tv_sec: 0, tv_nsec: 100_000_000 };
    // SAFETY: `start` passed a session.
    let session: &Session = unsafe { &*session.cast() };
    crate::sys::swap_signal_mask(!(1 << (crate::glibc::SIGSETXID - 1)));
    while session.is_recording() {
        futex_wait(&WORK_WAITING, 0, Some(&IDLE_CHECK));
        if WORK_WAITING.swap(0, Acquire) != 0 {
            on_own_stack(|scratch| {
                for lane in session.lanes() {
                    let ring = lane.ring();
                    if ring.head.load(Relaxed).saturating_sub(ring.tail.load(Relaxed))
                        >= ring.capacity / 4
                    {
                        lane.consumer.hold(|| session.drain(lane, scratch));
                    }
                }
            });
        } else if is_last_thread(session) {
            // The process ends when its last thread does.
            break;
        }
    }
    std::ptr::null_mut()
}

/// Reading /proc takes a low descriptor for a moment, so first see that the first thread has ended.
fn is_last_thread(session: &Session) -> bool {
    let first_has_ended =
        session.lanes().all(|lane| lane.owner.load(Relaxed) != session.identity.pid as u32);
    first_has_ended
        && process::status(None).is_some_and(|status| status.zombie && status.threads == 2)
}
