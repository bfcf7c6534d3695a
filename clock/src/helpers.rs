//! The allocator's own threads, and whose turn it is.

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use libc::{pthread_attr_t, pthread_t};

use crate::time::{self, NEVER, SECOND};

/// Further helpers are not tracked, and sleep in real time.
const MAX_HELPERS: usize = 1024;
/// If a helper stays awake for this much real time, it is assumed to be blocked in a call that this
/// library does not replace, and is no longer waited for.
const PATIENCE: u64 = 10 * SECOND;

const AWAKE: u32 = 0;
const ASLEEP: u32 = 1;
/// It has ended, or is no longer waited for.
const GONE: u32 = 2;

pub type Routine = extern "C" fn(*mut c_void) -> *mut c_void;
type Create = extern "C" fn(*mut pthread_t, *const pthread_attr_t, Routine, *mut c_void) -> c_int;

pub struct Helper {
    /// A futex.
    state: AtomicU32,
    thread: AtomicUsize,
    routine: AtomicUsize,
    argument: AtomicUsize,
    /// While it sleeps: the condition variable's address or 0, and when it is due.
    condition: AtomicUsize,
    deadline: AtomicU64,
}

// SAFETY: zeroes are valid for all atomics.
static HELPERS: [Helper; MAX_HELPERS] = unsafe { std::mem::zeroed() };
static STARTED: AtomicUsize = AtomicUsize::new(0);
pub static EXEMPT: AtomicUsize = AtomicUsize::new(0);

/// Every helper, including those that start during the iteration.
fn all() -> impl Iterator<Item = &'static Helper> {
    HELPERS.iter().enumerate().take_while(|(index, _)| *index < STARTED.load(SeqCst)).map(|it| it.1)
}

pub fn current() -> Option<&'static Helper> {
    // SAFETY: pthread_self has no preconditions.
    let thread = unsafe { libc::pthread_self() } as usize;
    all().find(|helper| helper.thread.load(SeqCst) == thread)
}

/// Makes up to `most` sleepers due. They run at the next step, so that they race with nothing.
pub fn signal(condition: usize, most: usize) {
    for helper in all().filter(|helper| helper.condition.load(SeqCst) == condition).take(most) {
        helper.condition.store(0, SeqCst);
        helper.deadline.store(0, SeqCst);
    }
}

/// Lets the helper that is due first run until it sleeps again, if it is due by `until`.
pub fn run_next(until: u64) -> bool {
    all().for_each(Helper::await_sleep);
    let asleep = all().filter(|helper| helper.state.load(SeqCst) == ASLEEP);
    let first = asleep.min_by_key(|helper| helper.deadline.load(SeqCst));
    let Some(helper) = first.filter(|helper| helper.deadline.load(SeqCst) <= until) else {
        return false;
    };
    time::advance_to(helper.deadline.load(SeqCst));
    helper.enter(AWAKE);
    helper.await_sleep();
    true
}

impl Helper {
    /// Sleeps until `deadline`, or until `condition` is signalled, and returns whether it was.
    /// `when_listed` is called once a signal can no longer be missed.
    pub fn sleep(&self, condition: usize, deadline: u64, when_listed: impl FnOnce()) -> bool {
        // Sleep at least 1 ms, or a helper that polls could keep the clock from advancing.
        self.deadline.store(deadline.max(time::now().saturating_add(SECOND / 1000)), SeqCst);
        self.condition.store(condition, SeqCst);
        when_listed();
        self.enter(ASLEEP);
        while self.state.load(SeqCst) == ASLEEP {
            self.futex(libc::FUTEX_WAIT, ASLEEP, NEVER);
        }
        self.condition.swap(0, SeqCst) != condition
    }

    fn await_sleep(&self) {
        // Wait in many short steps, so that time spent suspended does not use up the patience.
        const NAPS: u64 = 100;
        for _ in 0..NAPS {
            if self.state.load(SeqCst) != AWAKE {
                return;
            }
            self.futex(libc::FUTEX_WAIT, AWAKE, PATIENCE / NAPS);
        }
        _ = self.state.compare_exchange(AWAKE, GONE, SeqCst, SeqCst);
    }

    fn enter(&self, state: u32) {
        self.state.store(state, SeqCst);
        self.futex(libc::FUTEX_WAKE, i32::MAX as u32, 0);
    }

    fn futex(&self, operation: c_int, value: u32, nanos: u64) {
        let (operation, limit) = (operation | libc::FUTEX_PRIVATE_FLAG, time::timespec_of(nanos));
        // SAFETY: both pointers are to live values, and waiting or waking changes no memory.
        unsafe { libc::syscall(libc::SYS_futex, self.state.as_ptr(), operation, value, &limit) };
    }
}

#[unsafe(no_mangle)]
extern "C" fn pthread_create(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: Routine,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: the next `pthread_create` is glibc's, which has this type.
    let create: Option<Create> =
        unsafe { std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"pthread_create".as_ptr())) };
    let Some(create) = create else { return libc::ENOSYS };
    let is_helper = routine as usize != EXEMPT.load(SeqCst);
    let Some(helper) = is_helper.then(|| HELPERS.get(STARTED.fetch_add(1, SeqCst))).flatten()
    else {
        return create(thread, attributes, routine, argument);
    };
    helper.routine.store(routine as usize, SeqCst);
    helper.argument.store(argument.expose_provenance(), SeqCst);
    let error = create(thread, attributes, begin, std::ptr::from_ref(helper).cast_mut().cast());
    if error != 0 {
        helper.enter(GONE);
    }
    error
}

extern "C" fn begin(helper: *mut c_void) -> *mut c_void {
    // SAFETY: `pthread_create` passed one of `HELPERS`, and put a routine into it.
    let (helper, routine, thread) = unsafe {
        let helper = &*helper.cast::<Helper>();
        let routine = std::mem::transmute::<usize, Routine>(helper.routine.load(SeqCst));
        (helper, routine, libc::pthread_self())
    };
    helper.thread.store(thread as usize, SeqCst);
    let result = routine(std::ptr::with_exposed_provenance_mut(helper.argument.load(SeqCst)));
    helper.thread.store(0, SeqCst);
    helper.enter(GONE);
    result
}
