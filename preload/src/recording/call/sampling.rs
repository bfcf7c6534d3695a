//! A call in a session that records only a [`Sample`] of the blocks.
//!
//! The block's address and size decide, so a free gets the same answer as its allocation did. The
//! clock and the stack are only read afterwards, and only for a block that is in the sample.

use std::sync::atomic::Ordering::Relaxed;

use tracemalloc_trace::{Op, Record, Sample};

use super::hot::{HotAddresses, Slot};
use super::{Call, LARGE, align_log2};
use crate::allocator::{Allocator, Placement, Pool, Request, Served};
use crate::processor::Caller;
use crate::recording::{Session, Thread};

/// The most bytes that any allocator's header takes, below a block's address.
const LARGEST_HEADER: u64 = 16;
/// glibc's pool of mapped blocks. Its size is their sum, so none may be missed.
const MAPPED_POOL: u16 = 1;

pub struct Sampling {
    pub sample: Sample,
    hot: HotAddresses,
}

/// Why a block is in the sample.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    Size,
    Address,
}

/// Whether the block is recorded wherever it lies. So is one of unknown size, which may be large.
#[inline(always)]
fn is_certain(&Placement { pool, allocated }: &Placement) -> bool {
    (allocated as u64).wrapping_sub(1) >= Sample::LARGE_BLOCK - 1 || pool.id() == MAPPED_POOL
}

impl Sampling {
    pub fn new(sample: Sample) -> Sampling {
        Sampling { sample, hot: HotAddresses::new() }
    }

    /// A quick test that is true of most blocks outside the sample, and of no other.
    #[inline(always)]
    pub fn passes_over(&self, block: usize, placement: &Placement) -> bool {
        let start = (block as u64).wrapping_sub(LARGEST_HEADER);
        !is_certain(placement)
            && self.sample.surely_misses(start, placement.allocated as u64 + LARGEST_HEADER)
    }

    #[inline]
    fn reason(&self, block: usize, placement: &Placement) -> Option<Reason> {
        if self.passes_over(block, placement) {
            return None;
        }
        let (start, end) = (block as u64, block.wrapping_add(placement.allocated) as u64);
        match is_certain(placement) {
            true => Some(Reason::Size),
            false => (self.sample.parts_of(start.wrapping_sub(LARGEST_HEADER)..end).next())
                .map(|_| Reason::Address),
        }
    }

    /// Call it before a block is freed. Says why the block is in the sample, if it is.
    #[inline]
    fn give_up(&self, block: usize, placement: &Placement) -> Option<Reason> {
        self.reason(block, placement)
            .filter(|&reason| reason == Reason::Size || !self.hot.forget(block as u64))
    }
}

impl Session {
    /// The unwinder must hear of every free.
    #[inline(always)]
    pub fn note_free(&self, block: usize) {
        self.stacks.note_free(block);
    }
}

impl Call {
    pub fn allocate_sampled<A: Allocator>(
        self,
        sampling: &Sampling,
        request: Request,
        caller: Caller,
    ) -> Served {
        let served = self.inside::<A, _>(|| A::enter().allocate(request));
        // SAFETY: the allocator has just returned the block.
        unsafe { self.offer::<A>(sampling, request, served.block, caller) };
        served
    }

    /// Ends a call that has given `block` for `request`, or has failed.
    ///
    /// # Safety
    ///
    /// `block` must be null or live, and the program must not have seen it yet.
    pub unsafe fn offer<A: Allocator>(
        self,
        sampling: &Sampling,
        request: Request,
        block: usize,
        caller: Caller,
    ) {
        let heap = A::enter();
        // SAFETY: as the caller promises.
        let placement = (block != 0).then(|| self.inside::<A, _>(|| unsafe { heap.place(block) }));
        let reason = placement.as_ref().map_or(Some(Reason::Size), |it| sampling.reason(block, it));
        if reason.is_none() || self.session().paused.load(Relaxed) {
            return self.pass::<A>(placement.map(|placement| placement.pool));
        }
        let record = Record {
            stack: self.lane.capture_stack(caller),
            align_log2: align_log2(request),
            ..Record::new(request.op, block as u64, request.size() as u64)
        };
        if let Some(Placement { pool, allocated }) = placement
            && reason == Some(Reason::Address)
            && sampling.hot.hold_back(&Record {
                slack: (allocated as u64).saturating_sub(record.size) as u32,
                pool: pool.id(),
                ..record
            })
        {
            return self.pass::<A>(Some(pool));
        }
        let time = self.stamp();
        self.push(time, self.with_placement(&heap, time, record));
        self.finish::<A>(time);
    }

    /// A realloc is recorded as a free, an allocation, both or neither. Only one to a large size is
    /// recorded as a realloc.
    ///
    /// # Safety
    ///
    /// As for realloc.
    pub unsafe fn resize_sampled<A: Allocator>(
        self,
        sampling: &Sampling,
        block: usize,
        size: usize,
        caller: Caller,
    ) -> usize {
        let request = Request::new(Op::Realloc, size, 0);
        if block != 0 && size as u64 >= Sample::LARGE_BLOCK {
            // The old block must be in the trace, if at all, before the record that ends it.
            self.record_held(sampling.hot.holding(block as u64));
            // SAFETY: as the caller promises.
            return unsafe { self.resize::<A>(block, size, caller) };
        }
        let mut heap = A::enter();
        // SAFETY: as the caller promises.
        let old =
            (block != 0).then(|| self.inside::<A, _>(|| unsafe { heap.place_unchecked(block) }));
        let freed_at =
            old.as_ref().and_then(|old| sampling.give_up(block, old)).map(|_| self.stamp());
        // SAFETY: as the caller promises.
        let resized = self.inside::<A, _>(|| unsafe { heap.resize(block, size) });
        let is_freed = block != 0 && size == 0 && resized == 0;
        if let Some(time) = freed_at.filter(|_| resized != 0 || is_freed) {
            self.push(time, Record::new(Op::Free, block as u64, 0));
        }
        if let Some(old) = old.as_ref().filter(|old| old.pool.has_changed()) {
            self.follow(old.pool, self.stamp());
        }
        match is_freed {
            true => self.pass::<A>(None),
            // SAFETY: the allocator has just returned the block.
            false => unsafe { self.offer::<A>(sampling, request, resized, caller) },
        }
        resized
    }

    /// # Safety
    ///
    /// As for free.
    pub unsafe fn release_sampled<A: Allocator>(self, sampling: &Sampling, block: usize) {
        self.session().note_free(block);
        let mut heap = A::enter();
        // SAFETY: as the caller promises.
        let placement = self.inside::<A, _>(|| unsafe { heap.place_unchecked(block) });
        let freed_at = sampling.give_up(block, &placement).map(|_| self.stamp());
        // SAFETY: as the caller promises.
        self.inside::<A, _>(|| unsafe { heap.release(block) });
        let Some(time) = freed_at else { return self.pass::<A>(Some(placement.pool)) };
        self.follow(placement.pool, time);
        self.push(time, Record::new(Op::Free, block as u64, 0));
        if placement.allocated >= LARGE {
            self.lane.hurry_chores();
        }
        self.finish::<A>(time);
    }

    /// Ends a call that needs no record of its own. It may have changed the size of `pool`.
    #[inline]
    pub fn pass<A: Allocator>(self, pool: Option<&'static Pool>) {
        let shortcut = &Thread::current().shortcut;
        if !pool.is_some_and(Pool::has_changed) && shortcut.count_call() {
            self.publish();
            return self.end_claim();
        }
        let (before, time) = (self.lane.last_time.load(Relaxed), self.stamp());
        shortcut.plan_next_look(time - before);
        pool.into_iter().for_each(|pool| self.follow(pool, time));
        self.finish::<A>(time);
    }

    fn finish<A: Allocator>(self, time: u64) {
        if time >= self.lane.chores_at.load(Relaxed) {
            Thread::current().shortcut.forget_pools();
            self.record_all_held();
        }
        self.leave(time, Some(A::sample));
    }

    /// Brings the trace up to date, for a census that may follow.
    #[cold]
    pub(super) fn record_all_held(&self) {
        let sampling = self.session().sampling.iter();
        sampling.flat_map(|it| it.hot.slots()).for_each(|slot| self.record_held(Some(slot)));
    }

    fn record_held(&self, slot: Option<&Slot>) {
        if let Some((time, record)) = slot.and_then(|slot| slot.take(|| self.stamp())) {
            self.push(time, record);
            self.publish();
        }
    }

    fn publish(&self) {
        if self.lane.publish() {
            self.lane.make_room_now();
        }
    }
}
