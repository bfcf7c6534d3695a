//! A ring and what its producer needs. One thread at a time owns it.

use std::cell::{Cell, UnsafeCell};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, compiler_fence};

use tracemalloc_trace::Record;
use tracemalloc_trace::ring::Ring;
use tracemalloc_unwind::Walker;

use super::Session;
use super::python::Remembered;
use super::scratch::{Scratch, on_own_stack};
use crate::files::LARGEST_RING;
use crate::sys::Lock;
use crate::sys::clock::Clock;

/// A lane starts small, since most threads and processes allocate little. It moves to the next size
/// once it has carried this many records.
const RING_SIZES: [(u64, usize); 3] = [(0, 256), (256, 2048), (32_768, LARGEST_RING)];
pub const FIRST_RING: usize = RING_SIZES[0].1;
/// The most records that one call pushes.
const MAX_RECORDS_PER_CALL: u64 = 6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    Idle,
    /// A call that arrives now comes from a signal handler.
    Recording,
    /// A call that arrives now is the allocator's own.
    InAllocator,
}

pub struct Lane {
    pub session: &'static Session,
    /// The session's, kept here so that the hot path need not look there.
    pub epoch: u32,
    /// The same if a [`super::UsualCall`] can serve the session, and otherwise no epoch.
    pub usual_epoch: u32,
    pub id: u32,
    /// The number of the thread that the records are of.
    pub thread: Cell<u32>,
    activity: Cell<Activity>,
    /// It goes back to the pool after one call.
    pub borrowed: Cell<bool>,
    /// Includes records that are not yet published.
    head: Cell<u64>,
    /// From this head on, another call may not fit in the current segment of the ring.
    limit: Cell<u64>,
    slots: Cell<*mut Record>,
    slot_mask: Cell<u64>,
    ring: AtomicPtr<Ring>,
    /// A forked child reads it to learn when the fork was.
    pub last_time: AtomicU64,
    /// The first call at or after this time does the chores.
    pub chores_at: AtomicU64,
    pub walker: UnsafeCell<Walker>,
    /// Null until the lane has served a thread that runs Python.
    pub(super) python: Cell<*mut Remembered>,
    /// The lane for calls from a signal handler that interrupts this one's.
    pub nested: Cell<Option<&'static Lane>>,
    /// The kernel's id of the owner; 0 while the lane is free.
    pub owner: AtomicU32,
    /// Held while draining.
    pub consumer: Lock,
    pub older: Option<&'static Lane>,
}

// SAFETY: only the owner touches the cells, and ownership passes through the atomic `owner`.
unsafe impl Sync for Lane {}

impl Lane {
    pub fn new(
        session: &'static Session,
        ring: &'static Ring,
        owner: u32,
        older: Option<&'static Lane>,
    ) -> Lane {
        let lane = Lane {
            session,
            epoch: session.epoch,
            usual_epoch: if super::call::is_usual(session) { session.epoch } else { u32::MAX },
            id: ring.lane as u32,
            thread: Cell::new(0),
            activity: Cell::new(Activity::Idle),
            borrowed: Cell::new(false),
            head: Cell::new(0),
            limit: Cell::new(0),
            slots: Cell::new(std::ptr::null_mut()),
            slot_mask: Cell::new(0),
            ring: AtomicPtr::default(),
            last_time: AtomicU64::new(0),
            chores_at: AtomicU64::new(0),
            walker: UnsafeCell::new(Walker::new()),
            python: Cell::new(std::ptr::null_mut()),
            nested: Cell::new(None),
            owner: AtomicU32::new(owner),
            consumer: Lock::new(),
            older,
        };
        lane.use_ring(ring);
        lane.limit.set(lane.segment_len() - MAX_RECORDS_PER_CALL);
        lane
    }

    fn use_ring(&self, ring: &'static Ring) {
        debug_assert!(
            ring.capacity.is_power_of_two() && ring.head.load(Relaxed) == self.head.get()
        );
        self.slots.set(ring.slots().cast_mut());
        self.slot_mask.set(ring.capacity - 1);
        self.ring.store(std::ptr::from_ref(ring).cast_mut(), Release);
    }

    #[inline(always)]
    pub fn ring(&self) -> &'static Ring {
        // SAFETY: a ring stays mapped while its session can be used.
        unsafe { &*self.ring.load(Acquire) }
    }

    /// The records that the lane has carried.
    pub fn records(&self) -> u64 {
        self.head.get()
    }

    #[inline(always)]
    pub fn activity(&self) -> Activity {
        self.activity.get()
    }

    pub fn is_idle(&self) -> bool {
        self.activity() == Activity::Idle
    }

    /// A signal handler sees the change exactly here.
    #[inline(always)]
    pub fn set_activity(&self, activity: Activity) {
        compiler_fence(SeqCst);
        self.activity.set(activity);
        compiler_fence(SeqCst);
    }

    /// The time now, and never less than before.
    pub fn stamp(&self) -> u64 {
        self.stamp_by(Clock::chosen())
    }

    #[inline(always)]
    pub fn stamp_by(&self, clock: Clock) -> u64 {
        // Whether time must be exact is read after the real call, and so after what it learned.
        compiler_fence(SeqCst);
        let precision = &self.session.precision;
        let now = if precision.is_coarse_for(self.id) {
            clock.coarse()
        } else {
            let now = clock.exact();
            compiler_fence(SeqCst);
            precision.object(self.id);
            now
        };
        let now = now.max(self.last_time.load(Relaxed));
        self.last_time.store(now, Relaxed);
        compiler_fence(SeqCst);
        now
    }

    /// No one sees the record before [`Lane::publish`].
    #[inline(always)]
    pub fn push(&self, time: u64, record: Record) {
        let head = self.head.get();
        debug_assert!(head < self.limit.get() + MAX_RECORDS_PER_CALL, "the segment is full");
        let record = Record { time, thread: self.thread.get(), ..record };
        // SAFETY: the mask keeps the slot in the ring, and `limit` keeps it clear of undrained ones.
        unsafe { self.slots.get().add((head & self.slot_mask.get()) as usize).write(record) };
        self.head.set(head + 1);
    }

    /// Makes the pushed records visible, and says whether [`Lane::make_room`] must follow.
    #[inline(always)]
    pub fn publish(&self) -> bool {
        if self.session.valgrind_log && self.id != tracemalloc_trace::FRAME_LANE {
            self.log_unpublished();
        }
        self.publish_unlogged()
    }

    #[inline(always)]
    pub fn publish_unlogged(&self) -> bool {
        self.ring().head.store(self.head.get(), Release);
        self.head.get() >= self.limit.get()
    }

    #[cold]
    fn log_unpublished(&self) {
        for sequence in self.ring().head.load(Relaxed)..self.head.get() {
            // SAFETY: `push` wrote this slot.
            super::valgrind::log_record(unsafe {
                &*self.slots.get().add((sequence & self.slot_mask.get()) as usize)
            });
        }
    }

    /// Records something that is no call, from inside a slow path.
    pub fn note(&self, scratch: &mut Scratch, record: Record) {
        self.push(self.stamp(), record);
        if self.publish() {
            self.make_room(scratch);
        }
    }

    /// With a writer thread, the producer fills one half of the ring while the other is drained.
    fn segment_len(&self) -> u64 {
        (self.slot_mask.get() + 1) >> u32::from(self.session.tracer.settings.writer_thread)
    }

    #[cold]
    pub fn make_room_now(&self) {
        // Once recording has stopped, the ring may be gone: see `RingsFile::abandon`.
        if self.session.is_recording() && on_own_stack(|scratch| self.make_room(scratch)).is_none()
        {
            self.session.disable();
        }
    }

    /// Pads the segment, so that no call wraps around the ring, and sees that the next one is free.
    pub fn make_room(&self, scratch: &mut Scratch) {
        let segment_end = self.limit.get() + MAX_RECORDS_PER_CALL;
        while self.head.get() < segment_end {
            self.push(self.last_time.load(Relaxed), Record::default());
        }
        let (ring, head) = (self.ring(), self.head.get());
        ring.head.store(head, Release);

        let capacity =
            RING_SIZES.iter().rfind(|size| head >= size.0).map_or(FIRST_RING, |size| size.1);
        let grows = capacity as u64 > ring.capacity && self.session.is_recording();
        if grows || head + self.segment_len() - ring.tail.load(Acquire) > ring.capacity {
            self.consumer.hold(|| {
                self.session.drain(self, scratch);
                // Without disk space for a larger ring, the small one will do.
                if let Some(Ok(larger)) =
                    grows.then(|| self.session.add_ring(self.id, capacity, head))
                {
                    self.use_ring(larger);
                }
            });
        } else {
            super::writer_thread::wake();
        }
        let segment_len = self.segment_len();
        self.limit.set((head / segment_len + 1) * segment_len - MAX_RECORDS_PER_CALL);
    }
}
