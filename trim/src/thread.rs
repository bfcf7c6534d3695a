//! The thread that trims.

use std::ffi::c_void;
use std::ptr::{null, null_mut};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicU64};
use std::time::Duration;

use libc::{CLOCK_MONOTONIC, CLOCK_THREAD_CPUTIME_ID};

use crate::{pace, process};

const STACK_BYTES: usize = 1 << 20;
/// How often to look whether we are the last thread, once the main thread has ended.
const LAST_THREAD_CHECK: Duration = Duration::from_millis(100);

static PERIOD_NANOS: AtomicU64 = AtomicU64::new(0);
/// When the next trim is due. It outlasts the thread, so that frequent restarts do not put it off.
static DUE_NANOS: AtomicU64 = AtomicU64::new(0);
/// The process that the thread belongs to. A child of `vfork` or `clone` sees its parent here.
static OWNER: AtomicI32 = AtomicI32::new(0);
/// Our thread, or 0. [`IS_LOCKED`] guards it.
static THREAD: AtomicU64 = AtomicU64::new(0);
static IS_LOCKED: AtomicBool = AtomicBool::new(false);
/// A key that only the main thread has a value for, so that its destructor tells of that thread's end.
static MAIN_KEY: AtomicU32 = AtomicU32::new(0);

/// The futex that the thread sleeps on, with these bits.
static NEWS: AtomicU32 = AtomicU32::new(0);
const STOP: u32 = 1;
const MAIN_ENDED: u32 = 2;

pub fn install(period: Duration) {
    extern "C" fn on_main_end(_: *mut c_void) {
        announce(MAIN_ENDED);
    }
    PERIOD_NANOS.store(period.as_nanos() as u64, SeqCst);
    // SAFETY: the key's place is valid, and both functions last as long as the process.
    let is_ready = unsafe {
        libc::pthread_key_create(MAIN_KEY.as_ptr(), Some(on_main_end)) == 0
            && libc::pthread_atfork(None, None, Some(begin_process)) == 0
    };
    if is_ready {
        begin_process();
    }
}

/// Also runs in a forked child, which has its parent's variables but none of its other threads.
extern "C" fn begin_process() {
    OWNER.store(process::id(), SeqCst);
    NEWS.store(0, SeqCst);
    IS_LOCKED.store(false, SeqCst);
    rest_for(period());
    process::keeping_errno(|| {
        // SAFETY: the key exists, and nothing reads its value.
        unsafe { libc::pthread_setspecific(MAIN_KEY.load(SeqCst), std::ptr::dangling()) };
        start();
    });
}

/// Ends the thread, calls `work`, and starts a new one, which inherits what `work` has changed.
pub fn without<T>(work: impl FnOnce() -> T) -> T {
    // If the lock is taken, the program has several threads anyway, or `work` has called us again.
    if OWNER.load(SeqCst) != process::id() || IS_LOCKED.swap(true, SeqCst) {
        return work();
    }
    process::keeping_errno(stop);
    let result = work();
    process::keeping_errno(start);
    IS_LOCKED.store(false, SeqCst);
    result
}

/// If no thread can be made, the program runs on without trimming.
fn start() {
    let mut thread = 0;
    // SAFETY: each set and the attributes are initialised before use, and `run` needs no argument.
    let has_started = unsafe {
        let (mut all, mut usual, mut attributes) = std::mem::zeroed();
        // The thread inherits the mask, and so never takes a signal that is meant for the program.
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut usual);
        libc::pthread_attr_init(&mut attributes);
        libc::pthread_attr_setstacksize(&mut attributes, STACK_BYTES);
        // A small stack is refused if the program's thread-local data does not fit in it.
        let has_started = [&raw const attributes, null()]
            .into_iter()
            .any(|attributes| libc::pthread_create(&mut thread, attributes, run, null_mut()) == 0);
        libc::pthread_attr_destroy(&mut attributes);
        libc::pthread_sigmask(libc::SIG_SETMASK, &usual, null_mut());
        has_started
    };
    THREAD.store(if has_started { thread } else { 0 }, SeqCst);
}

fn stop() {
    let thread = THREAD.swap(0, SeqCst);
    // SAFETY: pthread_self has no preconditions.
    if thread != 0 && thread != unsafe { libc::pthread_self() } {
        let threads = process::threads();
        announce(STOP);
        // SAFETY: the thread is joinable and is not this one, and the swap lets it be joined only
        // once.
        unsafe { libc::pthread_join(thread, null_mut()) };
        NEWS.fetch_and(!STOP, SeqCst);
        // The kernel counts a thread for a moment after it can be joined.
        let is_counted = |_: &u32| threads == Some(2) && process::threads() == threads;
        (0..1000)
            .take_while(is_counted)
            .for_each(|_| std::thread::sleep(Duration::from_micros(100)));
    }
}

extern "C" fn run(_: *mut c_void) -> *mut c_void {
    // SAFETY: the name ends in a NUL.
    unsafe { libc::prctl(libc::PR_SET_NAME, c"malloc_trim".as_ptr()) };
    let mut took = Duration::ZERO;
    loop {
        let news = NEWS.load(SeqCst);
        let main_ended = news & MAIN_ENDED != 0;
        // A process lives until its last thread ends, and that must not wait for us.
        if news & STOP != 0 || (main_ended && process::threads().is_none_or(|count| count <= 2)) {
            return null_mut();
        }
        let due = Duration::from_nanos(DUE_NANOS.load(SeqCst));
        match due.checked_sub(process::time(CLOCK_MONOTONIC)) {
            Some(left) => wait(news, if main_ended { left.min(LAST_THREAD_CHECK) } else { left }),
            None => took = trim(pace::gain_matters(period(), took)),
        }
    }
}

/// Returns the processor time that it took.
fn trim(measures_gain: bool) -> Duration {
    let before = measures_gain.then(process::resident_pages).flatten();
    let start = process::time(CLOCK_THREAD_CPUTIME_ID);
    // SAFETY: any thread may call malloc_trim at any time.
    let released = unsafe { libc::malloc_trim(0) } != 0;
    let took = process::time(CLOCK_THREAD_CPUTIME_ID).saturating_sub(start);
    // malloc_trim also returns 1 for pages that were not resident, so check that RSS fell.
    let fell = before.is_none_or(|before| process::resident_pages() < Some(before));
    rest_for(pace::rest(period(), took, released && fell));
    took
}

fn period() -> Duration {
    Duration::from_nanos(PERIOD_NANOS.load(SeqCst))
}

fn rest_for(time: Duration) {
    DUE_NANOS.store((process::time(CLOCK_MONOTONIC) + time).as_nanos() as u64, SeqCst);
}

fn announce(news: u32) {
    NEWS.fetch_or(news, SeqCst);
    let wake = libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the futex is a static.
    unsafe { libc::syscall(libc::SYS_futex, NEWS.as_ptr(), wake, 1) };
}

/// Sleeps for `time`, or until [`NEWS`] differs from `known`.
fn wait(known: u32, time: Duration) {
    let time = libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() };
    let wait = libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG;
    // SAFETY: the futex is a static, and the time is valid.
    unsafe { libc::syscall(libc::SYS_futex, NEWS.as_ptr(), wait, known, &time) };
}
