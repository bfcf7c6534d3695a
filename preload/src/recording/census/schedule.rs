//! Decides when a census is due, within a share of the program's time and of the trace's size.
//!
//! Unlike a [`super::super::budget::Budget`], it saves up time while the program is quiet, and can
//! borrow a little. So there is time for the censuses that matter most. Times are in nanoseconds.

use tracemalloc_census::Status;

pub(super) const MILLISECOND: u64 = 1_000_000;
const SECOND: u64 = 1000 * MILLISECOND;
/// Censuses take one part in this many of the time.
const SHARE: u64 = 80;
const MOST_SAVED: i64 = 250 * MILLISECOND as i64;
/// No sample of RSS for this long means that the program has made no call.
const QUIET_SPELL: u64 = 100 * MILLISECOND;

/// Why a census is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// Time has passed, or RSS has moved.
    Routine,
    /// A moment that a user may ask about: a marker, a trim, or the end of a quiet spell.
    Moment,
    /// The start of a forked child, which shows the pages that it began with.
    Fork,
    /// An exit or an exec. There will be no later call in which to finish.
    End,
}

pub(super) struct Schedule {
    start: u64,
    /// Negative while time is borrowed.
    credit: i64,
    sampled_at: u64,
    /// When the last census began.
    began_at: u64,
    status: Status,
    cost: u64,
    /// The size of all censuses in the trace.
    pub bytes: u64,
}

impl Schedule {
    pub fn new(now: u64) -> Schedule {
        let status = Status::default();
        Schedule {
            start: now,
            credit: 0,
            sampled_at: now,
            began_at: now,
            status,
            cost: 0,
            bytes: 0,
        }
    }

    /// Call it with each sample of RSS.
    pub fn consider(&mut self, now: u64, status: &Status, trace_len: u64) -> Option<Occasion> {
        let pause = now.saturating_sub(std::mem::replace(&mut self.sampled_at, now));
        self.credit = MOST_SAVED.min(self.credit + (pause / SHARE) as i64);
        let (age, gap) = (now.saturating_sub(self.start), now.saturating_sub(self.began_at));
        let has_moved = self.has_moved(status);
        // The rules that depend on the process's age ignore the size limit, as the number of
        // censuses that they add grows only with the logarithm of the age.
        let is_long = pause >= age / 16;
        if pause >= QUIET_SPELL
            && (is_long || (has_moved || pause >= SECOND) && self.has_room(trace_len, 4))
            && self.can_borrow()
        {
            return Some(Occasion::Moment);
        }
        let is_spaced = gap >= (age / 8).max(10 * MILLISECOND);
        let is_due = is_spaced || (has_moved || gap >= SECOND) && self.has_room(trace_len, 1);
        let loan = if status.has_moved(&self.status, 4) { 2 * MILLISECOND } else { 0 };
        (is_due && gap >= 2 * MILLISECOND && self.credit + loan as i64 >= self.cost as i64)
            .then_some(Occasion::Routine)
    }

    /// Whether RSS has moved since the last census began.
    pub fn has_moved(&self, status: &Status) -> bool {
        status.has_moved(&self.status, 32)
    }

    pub fn allows_moment(&self, trace_len: u64) -> bool {
        self.can_borrow() && self.has_room(trace_len, 4)
    }

    fn can_borrow(&self) -> bool {
        self.credit > -20 * MILLISECOND as i64
    }

    fn has_room(&self, trace_len: u64, generosity: u64) -> bool {
        self.bytes <= generosity * ((32 << 10) + trace_len / 64)
    }

    /// How long a census may spend on glibc's caches, which each thread adds to.
    pub fn patience(&self, occasion: Occasion, threads: u64) -> u64 {
        let saved = self.credit.max(0) as u64;
        match occasion {
            Occasion::Fork => 0,
            Occasion::Routine => (saved / 4).max(MILLISECOND / 4),
            Occasion::Moment | Occasion::End => saved + MILLISECOND + threads * MILLISECOND / 2,
        }
    }

    pub fn begin(&mut self, now: u64, status: Status) {
        (self.began_at, self.status, self.cost) = (now, status, 0);
    }

    pub fn charge(&mut self, cost: u64) {
        self.cost += cost;
        self.credit -= cost as i64;
    }
}
