//! Hands lanes to threads, and takes them back when the threads end.

use std::ffi::c_void;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use once_cell::race::OnceNonZeroUsize;
use tracemalloc_trace::{Op, Record};

use super::lane::{Activity, FIRST_RING};
use super::scratch::{Scratch, on_own_stack};
use super::{Call, Lane, Session, Thread, active_session};
use crate::allocator::{Allocator, with_allocator};
use crate::sys::{Mutex, memory, process};

pub(super) const FIRST_LANE: u32 = 1;

pub(super) struct Lanes {
    newest: AtomicPtr<Lane>,
    /// Held while adding a lane: how many there must be before dead owners are looked for again.
    search_at: Mutex<u32>,
}

impl Lanes {
    pub fn new() -> Lanes {
        Lanes { newest: AtomicPtr::default(), search_at: Mutex::new(8) }
    }
}

impl Session {
    /// All but the frames' lane.
    pub(super) fn lanes(&self) -> impl Iterator<Item = &'static Lane> {
        // SAFETY: the pointer is null or to a lane, and lanes are never freed.
        std::iter::successors(unsafe { self.lanes.newest.load(Acquire).as_ref() }, |lane| {
            lane.older
        })
    }

    pub(super) fn new_lane(
        &'static self,
        id: u32,
        owner: u32,
        older: Option<&'static Lane>,
    ) -> Option<&'static Lane> {
        let lane = self
            .add_ring(id, FIRST_RING, 0)
            .and_then(|ring| memory::leak(Lane::new(self, ring, owner, older)));
        lane.map(|lane| &*lane).map_err(|errno| self.fail(errno)).ok()
    }

    /// A lane for this thread's records, under the number `thread`.
    fn take_lane(&'static self, thread: u32, _: &mut Scratch) -> Option<&'static Lane> {
        let owner = crate::glibc::thread_id();
        let take_free = || {
            self.lanes().find(|lane| {
                lane.owner.load(Relaxed) == 0
                    && lane.owner.compare_exchange(0, owner, Acquire, Relaxed).is_ok()
            })
        };
        let lane = take_free().or_else(|| {
            self.lanes.search_at.with(|search_at| {
                let newest = self.lanes().next();
                let count = newest.map_or(0, |lane| lane.id);
                if count >= *search_at {
                    self.free_lanes_of_dead_threads();
                    match take_free() {
                        None => *search_at = count * 2,
                        lane => return lane,
                    }
                }
                let lane = self.new_lane(FIRST_LANE + count, owner, newest)?;
                self.lanes.newest.store(std::ptr::from_ref(lane).cast_mut(), Release);
                Some(lane)
            })
        })?;
        lane.thread.set(thread);
        lane.nested.set(None);
        lane.borrowed.set(false);
        lane.set_activity(Activity::Idle);
        // SAFETY: the lane is now this thread's alone.
        unsafe { (*lane.walker.get()).reset() };
        Some(lane)
    }

    /// A thread whose first call comes after its destructors never gives its lane back.
    fn free_lanes_of_dead_threads(&self) {
        // After a raw clone, glibc does not know the first thread's id.
        for lane in self.lanes().filter(|lane| lane.id != FIRST_LANE) {
            let owner = lane.owner.load(Relaxed);
            if owner != 0 && !process::thread_exists(self.identity.pid as u32, owner) {
                let _ = lane.owner.compare_exchange(owner, 0, Release, Relaxed);
            }
        }
    }

    /// The lane for a call that the thread's own idle lane cannot take, if it is to be recorded.
    #[cold]
    pub(super) fn find_lane(&'static self, thread: &Thread) -> Option<&'static Lane> {
        let own = || thread.lane.get().filter(|lane| lane.epoch == self.epoch);
        let mut lane = match own() {
            Some(lane) => lane,
            // A signal handler may have been first, so look again once signals are blocked.
            None => on_own_stack(|scratch| own().or_else(|| self.welcome(thread, scratch)))??,
        };
        while lane.activity() == Activity::Recording {
            let outer = lane;
            let add_nested = |scratch: &mut Scratch| {
                outer.nested.set(
                    outer.nested.get().or_else(|| self.take_lane(outer.thread.get(), scratch)),
                );
                outer.nested.get()
            };
            lane = outer.nested.get().or_else(|| on_own_stack(add_nested)?)?;
        }
        (lane.activity() == Activity::Idle).then_some(lane)
    }

    fn welcome(&'static self, thread: &Thread, scratch: &mut Scratch) -> Option<&'static Lane> {
        let is_new = thread.epoch.replace(self.epoch) != self.epoch;
        if is_new {
            thread.number.set(self.threads.fetch_add(1, Relaxed) + 1);
        }
        let lane = self.take_lane(thread.number.get(), scratch)?;
        thread.lane.set(Some(lane));
        if is_new {
            if thread.number.get() == 1 {
                self.open(lane, scratch);
            }
            lane.note(scratch, Record::new(Op::ThreadStart, crate::glibc::thread_id().into(), 0));
            // Past the first 32 keys, glibc allocates a table for the value.
            thread.internally(|| call_destructor_in_round(1));
        }
        Some(lane)
    }

    /// The first records: the heap as it is already, as in a forked child.
    fn open(&self, lane: &Lane, scratch: &mut Scratch) {
        with_allocator!(A => A::for_each_pool(|pool| lane.report_pool(pool, scratch)));
        self.describe_own_pools();
        if self.paused.load(Relaxed) {
            lane.note(scratch, Record::new(Op::Pause, 0, 0));
        }
        if self.epoch > 1 {
            // The thread's start is still to come.
            self.opening_records.store(lane.records() + 1, Relaxed);
            self.header.opening_records.store(lane.records() + 1, Relaxed);
        }
    }
}

impl Lane {
    /// Its records stay in the ring, where the next owner's follow them.
    pub(super) fn give_back(&'static self, thread: &Thread) {
        thread.lane.set(None);
        std::sync::atomic::compiler_fence(SeqCst);
        let mut next = Some(self);
        while let Some(lane) = next {
            next = lane.nested.take();
            lane.owner.store(0, Release);
        }
    }
}

/// One more than the key, which may be 0.
static THREAD_KEY: OnceNonZeroUsize = OnceNonZeroUsize::new();

pub fn create_thread_key() {
    let mut key = 0;
    // SAFETY: the output is valid, and the destructor stays loaded.
    if unsafe { libc::pthread_key_create(&mut key, Some(end_thread)) } == 0 {
        let _ = THREAD_KEY.set(NonZeroUsize::MIN.saturating_add(key as usize));
    }
}

fn call_destructor_in_round(round: usize) {
    if let Some(key) = THREAD_KEY.get().map(|key| (key.get() - 1) as libc::pthread_key_t) {
        // SAFETY: the key exists, and the value is never read through.
        unsafe { libc::pthread_setspecific(key, round as *const c_void) };
    }
}

/// Waits for the last round of destructors, since the program's own may allocate.
extern "C" fn end_thread(round: *mut c_void) {
    const PTHREAD_DESTRUCTOR_ITERATIONS: usize = 4;
    if (round as usize) < PTHREAD_DESTRUCTOR_ITERATIONS {
        return call_destructor_in_round(round as usize + 1);
    }
    let thread = Thread::current();
    // glibc reuses a thread's descriptor, with any value that was set too late to be cleared.
    if thread.number.get() != 0
        && let Some(call) = Call::enter(active_session)
    {
        thread.ended.set(true);
        call.give_lane_back();
        call.note(Record::new(Op::ThreadEnd, 0, 0));
    }
}
