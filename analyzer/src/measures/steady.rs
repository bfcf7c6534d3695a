//! Chooses the census that shows a program's steady state: the last one, unless it was taken during
//! a shutdown.
//!
//! A program that shuts down cleanly frees its memory, which says nothing about how it ran. So two
//! censuses are held: the last, and the last before the memory in use began to fall. If the memory
//! in use then stays level for long enough (a *calm*), the fall was no shutdown and the lower level
//! is the new steady state.
//!
//! No such guess is needed if `analyze record` saw the signal that asked the program to stop.

use crate::heap_state::{HeapState, Hold, Mappings, Totals};
use crate::input::Censuses;

/// Memory in use has moved when it differs by more than 1/20 and more than `LEAST_FALL`.
const FALL_DIVISOR: u64 = 20;
const LEAST_FALL: u64 = 256 << 10;
/// A calm must last 1/6 of the run so far, clamped between the shortest and the longest time here.
const SHORTEST_CALM_NANOS: u64 = 250_000_000;
const CALM_DIVISOR: u64 = 6;
const LONGEST_CALM_NANOS: u64 = 30_000_000_000;
/// A program counts as a server if it held its level for `SERVER_LEVEL_NANOS` and a quarter of its
/// run, or if it ran for `SERVER_RUN_NANOS`. A server's final fall is always a shutdown.
const SERVER_LEVEL_NANOS: u64 = 1_000_000_000;
const SERVER_RUN_NANOS: u64 = 20_000_000_000;

/// A program that ran on for longer after a signal did not take it as a request to stop.
const LONGEST_SHUTDOWN_NANOS: u64 = 30_000_000_000;

/// The index of the last census before the signal that stopped the program, if one did.
pub(crate) fn before_stop(censuses: &dyn Censuses) -> Option<usize> {
    let (times, marked) = (censuses.times(), censuses.times_before_stop());
    let earliest = times.last()?.saturating_sub(LONGEST_SHUTDOWN_NANOS);
    marked.iter().filter(|&&time| time >= earliest).find_map(|time| times.binary_search(time).ok())
}

fn has_moved(live: u64, height: u64) -> bool {
    live.abs_diff(height) > (height / FALL_DIVISOR).max(LEAST_FALL)
}

/// When the live bytes last moved, and to what height. Censuses alone cannot tell: a program that
/// goes quiet may have its next census much later.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Movement {
    height: u64,
    time: u64,
    highest: u64,
}

impl Movement {
    #[inline]
    pub fn note(&mut self, time: u64, height: u64) {
        if has_moved(height, self.height) {
            *self = Movement { height, time, highest: height.max(self.highest) };
        }
    }
}

/// The program's own pools at one census.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct PoolsLevel {
    height: u64,
    moved_at: u64,
}

impl PoolsLevel {
    /// The pool's live bytes plus its size. Freeing a few survivors at shutdown hardly changes the
    /// live bytes, but shrinks the pool by all that they pinned.
    #[inline]
    pub fn height_of(pool: &Totals) -> u64 {
        pool.live_allocated.saturating_add(pool.heap())
    }

    pub fn add(&mut self, totals: &Totals, movement: Movement) {
        self.height = self.height.saturating_add(PoolsLevel::height_of(totals));
        self.moved_at = self.moved_at.max(movement.time);
    }
}

/// The heap at one census.
pub(crate) struct Held {
    pub index: usize,
    pub hold: Hold,
    pub mappings: Mappings,
}

/// The live bytes and the heap size at one census.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Level {
    pub time: u64,
    live: u64,
    heap: u64,
}

impl Level {
    fn of(totals: &Totals) -> Level {
        Level { time: totals.time, live: totals.live_allocated, heap: totals.heap() }
    }

    /// Whether this census is close enough to describe the moment of `totals`: live bytes and heap
    /// size each differ by at most a tenth of the heap, or 1 MiB.
    pub fn stands_for(&self, totals: &Totals) -> bool {
        let (other, tolerance) = (Level::of(totals), (totals.heap() / 10).max(1 << 20));
        self.live.abs_diff(other.live).max(self.heap.abs_diff(other.heap)) <= tolerance
    }
}

pub(crate) struct Tracker {
    census_count: usize,
    /// One for each census so far.
    pub levels: Vec<Level>,
    /// One for each census, if the program has pools of its own.
    pub in_pools: Vec<PoolsLevel>,
    pub movement: Movement,
    last: Held,
    /// See [`before_stop`].
    before_stop: Option<usize>,
    /// That census, or else the last before the current fall. `None` if the program neither exited
    /// nor was asked to stop.
    before_fall: Option<Held>,
    /// The live bytes have stayed near `height` since `level_since`. Before the latest fall, they
    /// had stayed level for `held_level_for` nanoseconds.
    height: u64,
    level_since: u64,
    held_level_for: u64,
    is_falling: bool,
    /// The peak of the live bytes, as of the previous census.
    peak: u64,
}

impl Tracker {
    pub fn new(
        census_count: usize,
        exited: bool,
        before_stop: Option<usize>,
        heap: &mut HeapState,
    ) -> Tracker {
        let mut held = || Held { index: 0, hold: heap.new_hold(), mappings: Mappings::default() };
        Tracker {
            census_count,
            levels: Vec::new(),
            in_pools: Vec::new(),
            movement: Movement::default(),
            last: held(),
            before_stop,
            before_fall: (exited || before_stop.is_some()).then(held),
            height: 0,
            level_since: 0,
            held_level_for: 0,
            is_falling: false,
            peak: 0,
        }
    }

    /// Call it when the heap has applied the event of a census.
    pub fn note_census(&mut self, heap: &mut HeapState) {
        let (index, level) = (self.levels.len(), Level::of(heap.totals()));
        if index == self.census_count {
            return;
        }
        self.levels.push(level);
        self.movement.note(level.time, level.live);
        let pools = self.in_pools.get(index).copied().unwrap_or_default();
        let live = self.height_at(index);
        // Since the previous census, the live bytes may have reached a new peak and begun to fall.
        let peak = self.movement.highest;
        let is_past_peak = has_moved(peak, std::mem::replace(&mut self.peak, peak))
            && peak.saturating_sub(level.live) > (live / 8).max(LEAST_FALL);
        self.follow(level.time, live, self.movement.time.max(pools.moved_at), is_past_peak);
        let last = (index + 1 == self.census_count).then_some(&mut self.last);
        let is_steady = self.before_stop.map_or(!self.is_falling, |stop| stop == index);
        let steady = self.before_fall.as_mut().filter(|_| is_steady);
        for held in last.into_iter().chain(steady) {
            (held.index, held.mappings) = (index, heap.mappings().clone());
            heap.hold(held.hold);
        }
    }

    fn follow(&mut self, time: u64, live: u64, moved_at: u64, is_past_peak: bool) {
        if is_past_peak || has_moved(live, self.height) {
            let previous_census = self.levels.iter().nth_back(1).map_or(0, |level| level.time);
            let moved_at = moved_at.max(previous_census);
            if !self.is_falling {
                self.held_level_for = moved_at.saturating_sub(self.level_since);
            }
            self.is_falling = is_past_peak || live < self.height;
            (self.height, self.level_since) = (live, moved_at);
        }
        let calm = time.saturating_sub(self.level_since);
        if calm >= (time / CALM_DIVISOR).clamp(SHORTEST_CALM_NANOS, LONGEST_CALM_NANOS) {
            self.is_falling = false;
        }
    }

    /// The live bytes at a census, plus the height of the program's pools.
    fn height_at(&self, index: usize) -> u64 {
        let pools = self.in_pools.get(index).map_or(0, |pools| pools.height);
        self.levels[index].live.saturating_add(pools)
    }

    /// The census of the steady state. `torn_down` says that the program freed nearly everything.
    ///
    /// A short program that frees most of its memory and exits is judged by what it left.
    pub fn choose(&self, torn_down: bool) -> Option<&Held> {
        let time = self.levels.get(self.census_count.checked_sub(1)?)?.time;
        let Some(before_fall) = &self.before_fall else { return Some(&self.last) };
        if self.before_stop.is_some() {
            // Any fall counts: freeing a few small survivors can release all that they pinned.
            let has_fallen = self.height_at(self.last.index) < self.height_at(before_fall.index);
            return Some(if has_fallen { before_fall } else { &self.last });
        }
        let in_pools = [before_fall, &self.last].map(|it| self.in_pools.get(it.index));
        let torn_down = torn_down
            || matches!(in_pools, [Some(before), Some(after)] if after.height < before.height / 2);
        let was_server =
            self.held_level_for >= SERVER_LEVEL_NANOS.max(time / 4) || time >= SERVER_RUN_NANOS;
        Some(if self.is_falling && (torn_down || was_server) { before_fall } else { &self.last })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::input::Metadata;
    use crate::{Event, Op};

    /// Takes censuses as (milliseconds, live MiB), and returns the time of the chosen one.
    fn chosen(censuses: &[(u64, u64)], exited: bool, torn_down: bool) -> u64 {
        let mut heap = HeapState::new(&Metadata::default());
        let mut tracker = Tracker::new(censuses.len(), exited, None, &mut heap);
        for &(millis, mib) in censuses {
            heap.apply(&Event {
                time: millis * 1_000_000,
                ..Event::new(Op::Malloc, 16, mib << 20)
            });
            tracker.note_census(&mut heap);
        }
        censuses[tracker.choose(torn_down).unwrap().index].0
    }

    #[test]
    fn a_shutdown_is_left_out() {
        let server = [(0, 0), (500, 400), (9000, 402), (9100, 300), (9600, 299), (9700, 60)];
        assert_eq!(chosen(&server, true, false), 9000);
        assert_eq!(chosen(&server, false, false), 9700, "it was killed");
        let leak = [(0, 0), (600, 100), (1200, 200), (1250, 90), (1300, 0)];
        assert_eq!(chosen(&leak, true, true), 1200);
    }

    #[test]
    fn a_census_in_the_middle_of_a_teardown_is_not_the_steady_state() {
        let mut heap = HeapState::new(&Metadata::default());
        let mut tracker = Tracker::new(3, true, None, &mut heap);
        for (time, mib, is_census) in [(1, 7, true), (2, 10, false), (3, 7, true), (4, 0, true)] {
            heap.apply(&Event { time, ..Event::new(Op::Malloc, 16, mib << 20) });
            tracker.movement.note(time, mib << 20);
            if is_census {
                tracker.note_census(&mut heap);
            }
        }
        assert_eq!(tracker.choose(true).unwrap().index, 0);
    }

    #[test]
    fn a_fall_counts_in_a_short_program_or_before_a_calm() {
        assert_eq!(chosen(&[(0, 0), (100, 80), (150, 1)], true, false), 150);
        assert_eq!(chosen(&[(0, 0), (100, 80), (150, 1), (900, 1)], true, true), 900);
    }
}
