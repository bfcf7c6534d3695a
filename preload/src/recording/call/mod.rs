//! The hot path: one call by the program, passed to the allocator and recorded.
//!
//! A release is stamped before the real call and an acquisition after it. So if one thread gets a
//! block that another gave up, the stamps are in that order.

mod hot;
mod own_pool;
mod sampling;

use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_trace::{Op, Record};

use super::lane::Activity;
use super::scratch::{Scratch, on_own_stack};
use super::{LIVE, Lane, Session, Thread, valgrind};
use crate::allocator::{Allocator, Kind, Placement, Pool, Request, Served, kind, with_allocator};
use crate::processor::{Caller, prefetch};
use crate::sys::clock::Clock;

pub use sampling::Sampling;

/// A block this large is worth a prompt sample of RSS.
const LARGE: usize = 256 << 10;

/// The header is often out of the cache. This fetches it while the clock is read.
#[inline(always)]
fn prefetch_header(block: usize) {
    prefetch(block.wrapping_sub(size_of::<usize>()));
}

#[inline(always)]
fn align_log2(request: Request) -> u8 {
    request.alignment.checked_next_power_of_two().map_or(63, usize::trailing_zeros) as u8
}

/// This thread's lane, claimed for one call. Each method that takes `self` ends the claim.
pub struct Call<const USUAL: bool = false> {
    lane: &'static Lane,
}

/// A call that is known to be on a lane that the thread keeps, in a session that [`is_usual`].
/// Its code has no tests for anything else.
pub type UsualCall = Call<true>;

pub(super) fn is_usual(session: &Session) -> bool {
    kind() == Kind::Glibc
        && Clock::chosen() == Clock::Counter
        && !session.timing
        && session.sampling.is_none()
        && !session.valgrind_log
}

impl Call {
    /// `None` if the call is not to be recorded. `session` is asked if the thread has no lane ready.
    #[inline]
    pub fn enter(session: fn() -> Option<&'static Session>) -> Option<Call> {
        Call::enter_quickly().or_else(|| Call::enter_slowly(session))
    }

    #[cold]
    fn enter_slowly(session: fn() -> Option<&'static Session>) -> Option<Call> {
        let thread = Thread::current();
        loop {
            let Some(call) = Call::claim(session()?.find_lane(thread)?) else {
                continue;
            };
            // Only now, or a signal handler could give the lane back before it is claimed.
            if thread.ended.get() && call.has_own_lane() {
                call.give_lane_back();
            }
            return Some(call);
        }
    }

    /// False in a signal handler that interrupts another call.
    fn has_own_lane(&self) -> bool {
        Thread::current().lane.get().is_some_and(|own| own.id == self.lane.id)
    }

    /// Makes the lane go back to the pool when this call ends.
    pub(super) fn give_lane_back(&self) {
        self.lane.borrowed.set(true);
    }

    /// Adds a record to those that the call will leave.
    pub fn push(&self, time: u64, record: Record) {
        self.lane.push(time, record);
    }

    /// Ends a call that is not the allocator's. It may have come from inside the allocator, so the
    /// allocator is not asked for a sample.
    pub fn done(self) {
        let time = self.lane.last_time.load(Relaxed);
        self.leave(time, None);
    }

    pub fn note(self, record: Record) {
        self.push(self.stamp(), record);
        self.done();
    }

    pub fn capture_stack(&self, caller: Caller) -> u32 {
        if self.session().paused.load(Relaxed) { 0 } else { self.lane.capture_stack(caller) }
    }

    /// Ends a call that has given `len` bytes back to the kernel.
    pub fn released_pages(self, len: usize) {
        if len >= LARGE {
            self.lane.hurry_chores();
        }
        self.stamp();
        self.done();
    }

    /// Not where a signal handler may be the caller: the allocator may hold its locks.
    pub fn sampling_allocator(self) -> Call {
        if self.has_own_lane() {
            self.lane.sample_allocator(with_allocator!(A => A::sample));
        }
        self
    }

    /// Brings the heap size and RSS up to date, and then runs `work`.
    pub fn sample_and(self, work: impl FnOnce(&'static Lane, &mut Scratch)) {
        let lane = self.lane;
        self.record_all_held();
        on_own_stack(|scratch| {
            lane.sample(scratch);
            work(lane, scratch);
        });
        self.done();
    }

    /// Ends a call that recorded nothing.
    pub fn cancel(self) {
        self.end_claim();
    }
}

impl<const USUAL: bool> Call<USUAL> {
    /// `None` unless the thread has a lane that is ready.
    #[inline(always)]
    pub fn enter_quickly() -> Option<Self> {
        Self::claim(Thread::current().lane.get().filter(|lane| lane.is_idle())?)
    }

    /// Claims before it checks, so that a fork in a signal handler sees any call that will go on.
    #[inline(always)]
    fn claim(lane: &'static Lane) -> Option<Self> {
        lane.set_activity(Activity::Recording);
        let epoch = if USUAL { lane.usual_epoch } else { lane.epoch };
        if epoch != LIVE.epoch.load(Relaxed) {
            lane.set_activity(Activity::Idle);
            return None;
        }
        if !USUAL && lane.session.valgrind_log {
            valgrind::log_enter();
        }
        Some(Call { lane })
    }

    #[inline(always)]
    pub fn session(&self) -> &'static Session {
        self.lane.session
    }

    /// The time now, as for [`Call::push`].
    #[inline(always)]
    pub fn stamp(&self) -> u64 {
        self.lane.stamp_by(if USUAL { Clock::Counter } else { Clock::chosen() })
    }

    #[inline(always)]
    fn is_timed(&self) -> bool {
        !USUAL && self.session().timing
    }

    #[inline(always)]
    pub fn allocate<A: Allocator>(self, request: Request, caller: Caller) -> Served {
        let (lane, paused) = (self.lane, self.session().paused.load(Relaxed));
        let stack = if paused { 0 } else { lane.capture_stack(caller) };
        let mut heap = A::enter();
        let start = self.start_if_timing();
        let served = self.inside::<A, _>(|| heap.allocate(request));
        prefetch_header(served.block);
        let time = self.stamp();
        let record = Record {
            stack,
            align_log2: align_log2(request),
            ..Record::new(request.op, served.block as u64, request.size() as u64)
        };
        let record = self.with_placement(&heap, time, record);
        if !paused {
            self.push_call(start.map(|start| time - start), time, record);
        }
        drop(heap);
        self.leave(time, Some(A::sample));
        served
    }

    /// # Safety
    ///
    /// As for realloc.
    #[inline(always)]
    pub unsafe fn resize<A: Allocator>(self, block: usize, size: usize, caller: Caller) -> usize {
        let (lane, paused) = (self.lane, self.session().paused.load(Relaxed));
        let stack = if paused { 0 } else { lane.capture_stack(caller) };
        let mut heap = A::enter();
        // SAFETY: as the caller promises.
        let old =
            (block != 0).then(|| self.inside::<A, _>(|| unsafe { heap.place_unchecked(block) }));
        // Another thread's very first call may come while this one is in the allocator.
        let is_coarse = || self.session().precision.is_coarse_for(lane.id);
        let alone = is_coarse() && crate::glibc::is_single_threaded();
        let before = if alone { lane.last_time.load(Relaxed) } else { self.stamp() };
        // SAFETY: as the caller promises.
        let resized = self.inside::<A, _>(|| unsafe { heap.resize(block, size) });
        let time = self.stamp();
        // A signal handler's call, which could have taken the old block, ends coarse times.
        let racing = (!alone || !is_coarse()).then_some(before);
        let start = racing.unwrap_or(time);

        let record = Record { stack, ..Record::new(Op::Realloc, resized as u64, size as u64) };
        let record = self.with_placement(&heap, start, record);
        if let Some(old) = &old {
            self.follow(old.pool, start);
        }
        if !paused {
            if self.is_timed() {
                lane.push(start, Record::new(Op::Duration, time - start, 0));
            }
            if let Some(old) = old {
                // Less the largest header, so that the range ends before the next block.
                let usable = old.allocated.saturating_sub(16);
                lane.push(
                    start,
                    Record::new(
                        Op::ReallocFrom,
                        block as u64,
                        if racing.is_some() { usable as u64 } else { 0 },
                    ),
                );
            }
            lane.push(time, record);
        } else if block != 0 && (resized != 0 || size == 0) {
            lane.push(start, Record::new(Op::Free, block as u64, 0));
        }
        drop(heap);
        self.leave(time, Some(A::sample));
        resized
    }

    /// # Safety
    ///
    /// As for free.
    #[inline(always)]
    pub unsafe fn release<A: Allocator>(self, block: usize) {
        prefetch_header(block);
        self.session().stacks.note_free(block);
        let mut heap = A::enter();
        let time = self.stamp();
        // A free can unmap the header that tells its pool.
        // SAFETY: as the caller promises.
        let Placement { pool, allocated } =
            self.inside::<A, _>(|| unsafe { heap.place_unchecked(block) });
        // SAFETY: as the caller promises.
        self.inside::<A, _>(|| unsafe { heap.release(block) });
        let duration = self.start_if_timing().map(|end| end - time);
        self.follow(pool, time);
        self.push_call(duration, time, Record::new(Op::Free, block as u64, 0));
        if allocated >= LARGE {
            self.lane.hurry_chores();
        }
        drop(heap);
        self.leave(time, Some(A::sample));
    }

    #[inline(always)]
    fn start_if_timing(&self) -> Option<u64> {
        self.is_timed().then(|| self.stamp())
    }

    #[inline(always)]
    fn inside<A: Allocator, T>(&self, work: impl FnOnce() -> T) -> T {
        if A::CALLS_ITSELF { self.lane.in_allocator(work) } else { work() }
    }

    /// Completes an allocation's record, and pushes what the heap has to say about it.
    #[inline(always)]
    fn with_placement<A: Allocator>(&self, heap: &A, time: u64, record: Record) -> Record {
        if record.address == 0 {
            if let Some(stats) = heap.stats().filter(|_| record.size != 0) {
                self.lane.push(
                    time,
                    Record::new(Op::HeapFull, stats.largest_free as u64, stats.free_bytes as u64),
                );
            }
            return record;
        }
        // SAFETY: the allocator has just returned the block, and the program has not seen it yet.
        let Placement { pool, allocated } =
            self.inside::<A, _>(|| unsafe { heap.place(record.address as usize) });
        self.follow(pool, time);
        if allocated >= LARGE {
            self.lane.hurry_chores();
        }
        let slack = (allocated as u64).saturating_sub(record.size).min(u32::MAX.into()) as u32;
        Record { slack, pool: pool.id(), ..record }
    }

    #[inline(always)]
    fn follow(&self, pool: &'static Pool, time: u64) {
        if pool.has_changed() {
            self.lane.push_pool_change(pool, time);
        }
    }

    #[inline(always)]
    fn push_call(&self, duration: Option<u64>, time: u64, record: Record) {
        if let Some(duration) = duration {
            self.lane.push(time, Record::new(Op::Duration, duration, 0));
        }
        self.lane.push(time, record);
    }

    #[inline(always)]
    fn leave(self, time: u64, sample_allocator: Option<fn()>) {
        let is_full = if USUAL { self.lane.publish_unlogged() } else { self.lane.publish() };
        if is_full {
            self.lane.make_room_now();
        }
        if time >= self.lane.chores_at.load(Relaxed) {
            self.lane.do_chores(sample_allocator);
        }
        self.end_claim();
    }

    #[inline(always)]
    fn end_claim(self) {
        if !USUAL && self.session().valgrind_log {
            valgrind::log_leave();
        }
        if !USUAL && self.lane.borrowed.get() {
            self.lane.give_back(Thread::current());
        } else {
            self.lane.set_activity(Activity::Idle);
        }
    }
}

impl Lane {
    #[inline(always)]
    pub(super) fn in_allocator<T>(&self, work: impl FnOnce() -> T) -> T {
        self.set_activity(Activity::InAllocator);
        let result = work();
        self.set_activity(Activity::Recording);
        result
    }
}
