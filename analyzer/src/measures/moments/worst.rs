//! The worst moment: when the heap exceeds the live bytes most, while the program still works.
//!
//! The *excess* is the heap size minus the live bytes. A program that frees everything as it exits
//! has its largest excess then, which means nothing. So a moment is *confirmed* only once the
//! program has gone on from it, by allocating or by waiting. Unconfirmed moments at the end count
//! too, unless the program tore its heap down.

use crate::heap_state::{Extremes, HeapState, Hold, Rss, Stretch, Totals};
use crate::input::Metadata;

/// Going on means allocating a further 1/100 of the bytes allocated so far …
const WORK_DIVISOR: u64 = 100;
/// … and, in all but the smallest runs, more than a last message takes …
const LAST_MESSAGE_BYTES: u64 = 64 << 10;
/// … or making no call for this long.
const WAIT_NANOS: u64 = 250_000_000;
/// A teardown leaves less than 1/20 of the peak's bytes, and less than 1/50 of its blocks …
const LEFT_BYTES_DIVISOR: u64 = 20;
const LEFT_BLOCKS_DIVISOR: u64 = 50;
/// … or only the few that runtimes keep, such as stdio's buffers.
const RUNTIME_BLOCKS: u64 = 8;

/// What became of a moment's free bytes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Aftermath {
    /// Those still in the heap when the program went on, or ended.
    pub free_bytes: u64,
    /// How many of them RSS showed to be resident then.
    pub resident_bytes: Option<u64>,
    /// How long it took until the program had half of them in use again.
    pub reused_after_nanos: Option<u64>,
}

impl Aftermath {
    /// For a moment after which nothing is known, or nothing matters.
    pub fn of(totals: &Totals) -> Aftermath {
        Aftermath::given(totals.heap(), totals.live_allocated, totals)
    }

    /// Counts all live blocks and own mappings as resident, and so errs on the low side.
    fn given(heap: u64, live_allocated: u64, totals: &Totals) -> Aftermath {
        let free_bytes = heap - live_allocated;
        let in_use = live_allocated.saturating_add(totals.own_mappings);
        let resident = |rss: Rss| rss.anonymous.saturating_sub(in_use).min(free_bytes);
        Aftermath { free_bytes, resident_bytes: totals.rss.map(resident), reused_after_nanos: None }
    }
}

#[derive(Clone, Copy)]
struct Candidate {
    hold: Hold,
    /// 0 while the hold is unused.
    excess: u64,
}

/// The lowest live bytes between two bursts of work, and the excess then.
#[derive(Clone, Copy)]
struct Trough {
    live: u64,
    excess: u64,
}

const NO_TROUGH: Trough = Trough { live: u64::MAX, excess: 0 };

pub(super) struct Worst {
    confirmed: Candidate,
    /// The next candidate to be confirmed. Worse moments go to `latest` meanwhile; if they replaced
    /// this one, a steadily growing excess would never be confirmed.
    waiting: Candidate,
    latest: Candidate,
    highest_excess: u64,
    /// The `allocated_total` that confirms `waiting`.
    confirm_at: u64,
    /// The aftermath of `confirmed`, and the live bytes at which its free memory counts as reused.
    aftermath: Aftermath,
    reused_at: u64,
    last_time: u64,
    /// The heap size and the live allocated bytes before the latest event.
    last_level: (u64, u64),
    peak_bytes: u64,
    peak_blocks: u64,
    /// The current trough, while the live bytes are below half their peak, and the last one that
    /// ended.
    trough: Trough,
    last_trough: Trough,
    exited: bool,
}

fn confirmation(totals: &Totals) -> u64 {
    let so_far = totals.allocated_total;
    let work = (so_far / WORK_DIVISOR).max(LAST_MESSAGE_BYTES.min(so_far / 4));
    so_far.saturating_add(work + 1)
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
            aftermath: Aftermath::of(heap.totals()),
            reused_at: u64::MAX,
            last_time: 0,
            last_level: (0, 0),
            peak_bytes: 0,
            peak_blocks: 0,
            trough: NO_TROUGH,
            last_trough: NO_TROUGH,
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
        if live_requested >= self.reused_at {
            let since = heap.held_totals(self.confirmed.hold).time;
            self.aftermath.reused_after_nanos = Some(time.saturating_sub(since));
            self.reused_at = u64::MAX;
        }
        self.peak_bytes = self.peak_bytes.max(live_requested);
        self.peak_blocks = self.peak_blocks.max(live_blocks);

        self.last_level = (heap.totals().heap(), heap.totals().live_allocated);
        let excess = self.last_level.0 - live_requested;
        if live_requested < self.peak_bytes / 2 {
            if live_requested <= self.trough.live {
                self.trough = Trough { live: live_requested, excess };
            }
        } else if self.trough.live != NO_TROUGH.live {
            self.last_trough = std::mem::replace(&mut self.trough, NO_TROUGH);
        }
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

    /// Whether nothing happens in the stretch but new extremes.
    pub fn can_skip(&self, stretch: &Stretch) -> bool {
        let Extremes { lowest_live, highest_live, .. } = stretch.extremes;
        let goes_on = stretch.end.time.saturating_sub(self.last_time) >= WAIT_NANOS
            || stretch.end.allocated_total >= self.confirm_at;
        let keeps_candidates = match self.waiting.excess {
            0 => stretch.end.heap() - lowest_live <= self.highest_excess,
            _ => !goes_on,
        };
        let stays_low = highest_live < self.peak_bytes / 2;
        let stays_high = lowest_live >= self.peak_bytes.max(highest_live) / 2
            && self.trough.live == NO_TROUGH.live;
        keeps_candidates
            && (stays_low || stays_high)
            && lowest_live > 0
            && highest_live < self.reused_at
    }

    pub fn skip(&mut self, stretch: &mut Stretch) {
        let Extremes { lowest_live, events_to_lowest, highest_live, most_blocks, .. } =
            stretch.extremes;
        self.last_time = stretch.end.time;
        self.peak_bytes = self.peak_bytes.max(highest_live);
        self.peak_blocks = self.peak_blocks.max(most_blocks);
        self.last_level = (stretch.end.heap(), stretch.end.live_allocated);
        let excess = stretch.end.heap() - lowest_live;
        if lowest_live < self.peak_bytes / 2 && lowest_live <= self.trough.live {
            self.trough = Trough { live: lowest_live, excess };
        }
        if excess > self.highest_excess {
            (self.highest_excess, self.latest.excess) = (excess, excess);
            stretch.heap_after(events_to_lowest).hold(self.latest.hold);
        }
    }

    #[cold]
    fn confirm(&mut self, heap: &mut HeapState) {
        heap.release(self.confirmed.hold);
        let unused = Candidate { excess: 0, ..self.confirmed };
        (self.confirmed, self.waiting, self.latest) = (self.waiting, self.latest, unused);
        self.confirm_at = confirmation(heap.held_totals(self.waiting.hold));
        let then = heap.held_totals(self.confirmed.hold);
        self.reused_at = then.live_requested + (then.heap() - then.live_allocated).div_ceil(2);
        self.aftermath = Aftermath::given(self.last_level.0, self.last_level.1, heap.totals());
    }

    /// Whether the program ended by freeing nearly everything.
    pub fn torn_down(&self, heap: &HeapState) -> bool {
        let left = heap.totals();
        // A sample misses a handful of survivors. If the heap has stayed large, there may be some.
        let may_hide_some = heap.is_sample()
            && self.peak_blocks < LEFT_BLOCKS_DIVISOR
            && left.heap() > self.peak_bytes / 2;
        let few_blocks = !may_hide_some
            && left.live_blocks <= RUNTIME_BLOCKS.max(self.peak_blocks / LEFT_BLOCKS_DIVISOR);
        // If the program was this empty before and then went on, this is a pause between bursts
        // that each add to the excess, and not a teardown.
        let between_bursts = left.live_requested >= self.last_trough.live
            && self.last_trough.excess >= self.highest_excess / 3
            && self.highest_excess - self.confirmed.excess > self.highest_excess / WORK_DIVISOR;
        self.exited
            && few_blocks
            && left.live_requested <= self.peak_bytes / LEFT_BYTES_DIVISOR
            && !between_bursts
    }

    pub fn hold(&self, heap: &HeapState) -> Hold {
        let mut by_preference = [self.latest, self.waiting, self.confirmed];
        if self.torn_down(heap) {
            by_preference.reverse();
        }
        by_preference.iter().find(|candidate| candidate.excess > 0).unwrap_or(&self.confirmed).hold
    }

    pub fn aftermath(&self, heap: &HeapState) -> Aftermath {
        let confirmed = self.confirmed.excess > 0 && self.hold(heap) == self.confirmed.hold;
        if confirmed { self.aftermath } else { Aftermath::of(heap.totals()) }
    }
}
