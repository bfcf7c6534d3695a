//! Keeps a periodic chore to a small share of the program's time, however slow one round is.
//!
//! Give each chore a budget of its own, so that a slow one does not starve the others.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sys::SignalsBlocked;
use crate::sys::clock::{self, MEGATICK, MOST_TICKS_PER_NANO};

/// After a round, a chore rests this many times as long as the round took. There is no upper limit.
const REST_RATIO: u64 = 100;
pub(super) const SHORTEST_REST: u64 = MEGATICK;
const IN_PROGRESS: u64 = u64::MAX;

/// Shared by all threads, of which one at a time does a round. Times are in ticks.
#[derive(Default)]
pub(super) struct Budget {
    rests_until: AtomicU64,
    /// The length of the slowest round, halved for each round since.
    slow_lately: AtomicU64,
}

impl Budget {
    /// Runs `round` with signals blocked, or else says until when the chore rests.
    pub fn spend(&self, round: impl FnOnce()) -> Result<(), u64> {
        let until = self.rests_until.load(Relaxed);
        if clock::now() < until {
            return Err(until);
        }
        // A handler that never returns would leave the round in progress for good.
        let _signals = SignalsBlocked::new();
        self.rests_until.compare_exchange(until, IN_PROGRESS, Acquire, Relaxed)?;
        let (start, ran_before) = (clock::now(), clock::thread_nanos());
        round();
        let ran = clock::thread_nanos().zip(ran_before).map(|(now, then)| now.saturating_sub(then));
        let end = clock::now();
        let rest = self.cost(end.saturating_sub(start), ran).saturating_mul(REST_RATIO);
        self.rests_until.store(end.saturating_add(rest.max(SHORTEST_REST)), Release);
        Ok(())
    }

    /// What a round is charged. Time on the processor always counts. Time spent waiting counts only
    /// if it recurs, as with a contended lock: a single wait may be a preempted or stopped thread.
    fn cost(&self, elapsed: u64, ran_nanos: Option<u64>) -> u64 {
        let slow_lately = self.slow_lately.load(Relaxed);
        self.slow_lately.store(elapsed.max(slow_lately / 2), Relaxed);
        let ran = ran_nanos.map_or(elapsed, |nanos| nanos.saturating_mul(MOST_TICKS_PER_NANO));
        elapsed.min(ran.max(slow_lately))
    }
}
