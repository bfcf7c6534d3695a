//! The census that shows a program at its steady state: its last, unless that follows a shutdown.
//!
//! A program that is stopped in order frees its memory as it exits, which says nothing about how it
//! ran. So two censuses are held: the last, and the last before the memory in use began to fall. A
//! fall that is followed by a long enough calm is no shutdown, but the new steady state.

use crate::heap_state::{HeapState, Hold, Mappings, Totals};

/// Memory in use has fallen when it is 1/20 lower, and by this much.
const FALL_DIVISOR: u64 = 20;
const LEAST_FALL: u64 = 256 << 10;
/// A calm is long enough after this time, and 1/6 of the run so far, or at most the longest.
const SHORTEST_CALM_NANOS: u64 = 250_000_000;
const CALM_DIVISOR: u64 = 6;
const LONGEST_CALM_NANOS: u64 = 30_000_000_000;
/// A program that held its level this long, or ran the longer time, is a server.
const SERVER_LEVEL_NANOS: u64 = 1_000_000_000;
const SERVER_RUN_NANOS: u64 = 20_000_000_000;

/// The heap at one census.
pub(crate) struct Held {
    pub index: usize,
    pub hold: Hold,
    pub mappings: Mappings,
}

/// What the events say at one census.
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

    /// Whether a census at this level can stand for the moment of `totals`.
    pub fn stands_for(&self, totals: &Totals) -> bool {
        let (other, tolerance) = (Level::of(totals), (totals.heap() / 10).max(1 << 20));
        self.live.abs_diff(other.live).max(self.heap.abs_diff(other.heap)) <= tolerance
    }
}

pub(crate) struct Tracker {
    census_count: usize,
    /// One for each census so far.
    pub levels: Vec<Level>,
    /// The live bytes of the program's own pools at each census, if it has any.
    pub in_pools: Vec<u64>,
    last: Held,
    /// Only in a program that exited.
    before_fall: Option<Held>,
    /// Since when the live bytes have stayed near `height`, and how long they did before a fall.
    height: u64,
    level_since: u64,
    held_level_for: u64,
    is_falling: bool,
}

impl Tracker {
    pub fn new(census_count: usize, exited: bool, heap: &mut HeapState) -> Tracker {
        let mut held = || Held { index: 0, hold: heap.new_hold(), mappings: Mappings::default() };
        Tracker {
            census_count,
            levels: Vec::new(),
            in_pools: Vec::new(),
            last: held(),
            before_fall: exited.then(held),
            height: 0,
            level_since: 0,
            held_level_for: 0,
            is_falling: false,
        }
    }

    /// Call it when the heap has applied the event of a census.
    pub fn note_census(&mut self, heap: &mut HeapState) {
        let (index, level) = (self.levels.len(), Level::of(heap.totals()));
        if index == self.census_count {
            return;
        }
        self.levels.push(level);
        let in_pools = self.in_pools.get(index).copied().unwrap_or(0);
        self.follow(Level { live: level.live.saturating_add(in_pools), ..level });
        let last = (index + 1 == self.census_count).then_some(&mut self.last);
        let steady = self.before_fall.as_mut().filter(|_| !self.is_falling);
        for held in last.into_iter().chain(steady) {
            (held.index, held.mappings) = (index, heap.mappings().clone());
            heap.hold(held.hold);
        }
    }

    fn follow(&mut self, Level { time, live, .. }: Level) {
        let calm = time.saturating_sub(self.level_since);
        if live.abs_diff(self.height) > (self.height / FALL_DIVISOR).max(LEAST_FALL) {
            if !self.is_falling {
                self.held_level_for = calm;
            }
            self.is_falling = live < self.height;
            (self.height, self.level_since) = (live, time);
        } else if calm >= (time / CALM_DIVISOR).clamp(SHORTEST_CALM_NANOS, LONGEST_CALM_NANOS) {
            self.is_falling = false;
        }
    }

    /// `torn_down` says that the program left next to nothing.
    ///
    /// A short program that frees most of its memory and exits is judged by what it left.
    pub fn choose(&self, torn_down: bool) -> Option<&Held> {
        let time = self.levels.get(self.census_count.checked_sub(1)?)?.time;
        let Some(before_fall) = &self.before_fall else { return Some(&self.last) };
        let in_pools = [before_fall, &self.last].map(|it| self.in_pools.get(it.index));
        let torn_down =
            torn_down || matches!(in_pools, [Some(before), Some(after)] if *after < before / 2);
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

    /// The time of the chosen one among censuses at these milliseconds and live MiB.
    fn chosen(censuses: &[(u64, u64)], exited: bool, torn_down: bool) -> u64 {
        let mut heap = HeapState::new(&Metadata::default());
        let mut tracker = Tracker::new(censuses.len(), exited, &mut heap);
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
    fn a_fall_counts_in_a_short_program_or_before_a_calm() {
        assert_eq!(chosen(&[(0, 0), (100, 80), (150, 1)], true, false), 150);
        assert_eq!(chosen(&[(0, 0), (100, 80), (150, 1), (900, 1)], true, true), 900);
    }
}
