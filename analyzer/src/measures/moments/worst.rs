//! The worst moment: when the heap exceeds the live bytes most, while the program still works.
//!
//! A program that frees everything as it exits has its largest excess then, and it means nothing.
//! So a moment only counts once the program has gone on from it, by allocating or by waiting. The
//! moments after the last such one count too, unless the program tore its heap down.

use crate::heap::{HeapState, Hold, Totals};
use crate::input::Metadata;

/// Going on means allocating a further 1/100 of the bytes allocated so far …
const WORK_DIVISOR: u64 = 100;
/// … or making no call for this long.
const WAIT_NANOS: u64 = 250_000_000;
/// A teardown leaves less than 1/20 of the peak's bytes, and less than 1/50 of its blocks …
const LEFT_BYTES_DIVISOR: u64 = 20;
const LEFT_BLOCKS_DIVISOR: u64 = 50;
/// … or only the few that runtimes keep, such as stdio's buffers.
const RUNTIME_BLOCKS: u64 = 8;

#[derive(Clone, Copy)]
struct Candidate {
    hold: Hold,
    /// 0 while the hold is unused.
    excess: u64,
}

pub(super) struct Worst {
    confirmed: Candidate,
    /// Stays put until it is confirmed, which a steadily growing excess would otherwise prevent.
    waiting: Candidate,
    latest: Candidate,
    highest_excess: u64,
    /// The `allocated_total` that confirms `waiting`.
    confirm_at: u64,
    last_time: u64,
    peak_bytes: u64,
    peak_blocks: u64,
    exited: bool,
}

fn confirmation(totals: &Totals) -> u64 {
    totals.allocated_total.saturating_add(totals.allocated_total / WORK_DIVISOR).saturating_add(1)
}

impl Worst {
    pub fn new(meta: &Metadata, heap: &mut HeapState) -> Worst {
        let [confirmed, waiting, latest] =
            [(); 3].map(|()| Candidate { hold: heap.new_hold(), excess: 0 });
        Worst {
            confirmed,
            waiting,
            latest,
            highest_excess: 0,
            confirm_at: u64::MAX,
            last_time: 0,
            peak_bytes: 0,
            peak_blocks: 0,
            exited: meta.complete(),
        }
    }

    #[inline(always)]
    pub fn after(&mut self, heap: &mut HeapState) {
        let &Totals { time, allocated_total, live_requested, live_blocks, .. } = heap.totals();
        let waited =
            time.saturating_sub(std::mem::replace(&mut self.last_time, time)) >= WAIT_NANOS;
        while self.waiting.excess > 0 && (waited || allocated_total >= self.confirm_at) {
            self.confirm(heap);
        }
        self.peak_bytes = self.peak_bytes.max(live_requested);
        self.peak_blocks = self.peak_blocks.max(live_blocks);

        let excess = heap.totals().heap() - live_requested;
        if excess > self.highest_excess && live_blocks > 0 {
            self.highest_excess = excess;
            if self.waiting.excess == 0 {
                self.confirm_at = confirmation(heap.totals());
            }
            let candidate =
                if self.waiting.excess == 0 { &mut self.waiting } else { &mut self.latest };
            candidate.excess = excess;
            heap.hold(candidate.hold);
        }
    }

    fn confirm(&mut self, heap: &mut HeapState) {
        heap.release(self.confirmed.hold);
        let unused = Candidate { excess: 0, ..self.confirmed };
        (self.confirmed, self.waiting, self.latest) = (self.waiting, self.latest, unused);
        self.confirm_at = confirmation(heap.held_totals(self.waiting.hold));
    }

    pub fn hold(&self, heap: &HeapState) -> Hold {
        let left = heap.totals();
        let few_blocks =
            left.live_blocks <= RUNTIME_BLOCKS.max(self.peak_blocks / LEFT_BLOCKS_DIVISOR);
        let torn_down = self.exited
            && few_blocks
            && left.live_requested <= self.peak_bytes / LEFT_BYTES_DIVISOR;
        let mut by_preference = [self.latest, self.waiting, self.confirmed];
        if torn_down {
            by_preference.reverse();
        }
        by_preference.iter().find(|candidate| candidate.excess > 0).unwrap_or(&self.confirmed).hold
    }
}
