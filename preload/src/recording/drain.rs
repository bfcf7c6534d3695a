//! Moves records from the rings into the trace.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use tracemalloc_trace::FRAME_LANE;
use tracemalloc_trace::block::Header;
use tracemalloc_trace::ring::Ring;

use super::scratch::{Scratch, on_own_stack};
use super::{Lane, Session};
use crate::sys::clock::{self, MEGATICK};

/// The time of the record after the ring's first `sequence`, if there is one yet.
fn time_at(ring: &Ring, sequence: u64) -> Option<u64> {
    // A fork in a signal handler leaves only zeros here, in the child.
    let slot = sequence.checked_rem(ring.capacity)? as usize;
    // SAFETY: the slot is in the ring. If it is drained and reused meanwhile, it holds another time.
    (sequence < ring.head.load(Acquire))
        .then(|| unsafe { (&raw const (*ring.slots().add(slot)).time).read_volatile() })
}

fn oldest_time(lane: &Lane) -> Option<u64> {
    let ring = lane.ring();
    time_at(ring, ring.tail.load(Acquire))
}

impl Session {
    /// The caller holds the lane's `consumer` lock.
    pub(super) fn drain(&self, lane: &Lane, scratch: &mut Scratch) {
        // In a forked child, the parent's rings are gone.
        if !self.is_recording() {
            return;
        }
        let ring = lane.ring();
        let head = ring.head.load(Acquire);
        if head == ring.tail.load(Relaxed) {
            return;
        }
        // The frames of these records' stacks must be in the file first.
        if let Some(frames) = self.stacks.lane().filter(|_| lane.id != FRAME_LANE) {
            frames.consumer.hold(|| self.drain(frames, scratch));
        }
        debug_assert!(head - ring.tail.load(Relaxed) <= ring.capacity, "records were overwritten");
        let Some(packer) = scratch.packer() else { return self.disable() };
        // SAFETY: the ring is mapped, and only this thread moves its tail, after each run.
        for (sequence, records) in unsafe { ring.undrained(head) } {
            let (header, payload) = packer.pack(records);
            let end = sequence + records.len() as u64;
            self.write(|trace| {
                let horizon = self.horizon(lane, time_at(ring, end));
                trace.append(Header { lane: lane.id, sequence, horizon, ..header }, payload)?;
                self.header.trace_len.store(trace.len, Relaxed);
                ring.tail.store(end, Release);
                Ok(())
            });
        }
    }

    /// The time before which no ring will hold a record, once `drained` only has those from `rest`.
    /// Tails stand still, since the caller has the trace.
    fn horizon(&self, drained: &Lane, rest: Option<u64>) -> u64 {
        if self.has_ended() || drained.id == FRAME_LANE {
            return 0;
        }
        let now = clock::now();
        let others = self.lanes().filter(|lane| lane.id != drained.id).filter_map(oldest_time);
        others.chain(rest).fold(now, u64::min)
    }

    pub(super) fn drain_all(&self, scratch: &mut Scratch) {
        self.lanes().for_each(|lane| lane.consumer.hold(|| self.drain(lane, scratch)));
    }

    /// Drains lanes whose threads have gone quiet, so that a trace without its rings loses little.
    pub(super) fn drain_stale(&self, now: u64) {
        /// Bounds the pause of the thread that does it.
        const MOST_LANES: usize = 16;
        let age = (now.saturating_sub(self.started) / 8).clamp(8 * MEGATICK, 2048 * MEGATICK);
        let is_stale = |lane: &&Lane| oldest_time(lane).is_some_and(|time| time + age < now);
        let mut stale = self.lanes().filter(is_stale).take(MOST_LANES).peekable();
        if stale.peek().is_some() {
            on_own_stack(|scratch| {
                for lane in stale.filter(|lane| lane.consumer.try_acquire()) {
                    self.drain(lane, scratch);
                    lane.consumer.release();
                }
            });
        }
    }
}
