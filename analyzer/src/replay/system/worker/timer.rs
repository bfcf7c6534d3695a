//! Says when a periodic trim is due.

/// Counts nanoseconds or bytes.
pub struct Timer {
    /// 0 for a timer that never fires.
    period: u64,
    last_fired: u64,
}

impl Timer {
    pub fn new(period: u64) -> Timer {
        Timer { period, last_fired: 0 }
    }

    pub fn is_on(&self) -> bool {
        self.period > 0
    }

    /// Whether a further multiple of the period has been reached. Several count as one.
    #[inline(always)]
    pub fn fires(&mut self, now: u64) -> bool {
        let is_due = self.is_on() && now.saturating_sub(self.last_fired) >= self.period;
        if is_due {
            self.last_fired = now - now % self.period;
        }
        is_due
    }
}
