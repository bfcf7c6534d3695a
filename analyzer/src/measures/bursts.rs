//! Detects a program that works in bursts, and so will soon use its free memory again.

/// If bursts are further apart than this, the memory is worth giving back between them.
const SOON_NANOS: u64 = 10_000_000_000;
/// It takes this many bursts to expect another.
const LEAST_BURSTS: usize = 3;
const SPAN_NANOS: u64 = 1_000_000;
const MAX_SPANS: usize = 1 << 16;

/// The lowest and the highest live bytes from `start` on.
#[derive(Clone, Copy)]
struct Span {
    start: u64,
    lowest: u64,
    highest: u64,
}

#[derive(Default)]
pub(crate) struct Tracker {
    spans: Vec<Span>,
}

impl Tracker {
    #[inline]
    pub fn note(&mut self, time: u64, lowest: u64, highest: u64) {
        match self.spans.last_mut() {
            Some(span) if time.saturating_sub(span.start) < SPAN_NANOS => {
                (span.lowest, span.highest) = (span.lowest.min(lowest), span.highest.max(highest));
            }
            _ => self.begin(Span { start: time, lowest, highest }),
        }
    }

    #[cold]
    fn begin(&mut self, span: Span) {
        // Only the latest bursts matter.
        if self.spans.len() == MAX_SPANS {
            self.spans.drain(..MAX_SPANS / 2);
        }
        self.spans.push(span);
    }

    /// Whether bursts were still coming regularly at `time`. In a burst, the live bytes rise above
    /// `live` by at least half of `free`.
    pub fn reuses(&self, time: u64, live: u64, free: u64) -> bool {
        let (low, high) = (live.saturating_add(free / 4), live.saturating_add(free / 2));
        let (mut bursts, mut was_low) = (Vec::new(), true);
        for span in self.spans.iter().take_while(|span| span.start <= time) {
            // A span that is both low and high may be the start of a burst, or its end.
            if span.highest >= high && std::mem::take(&mut was_low) {
                bursts.push(span.start);
            } else {
                was_low |= span.lowest <= low;
            }
        }
        let Some(latest) = bursts.last_chunk::<LEAST_BURSTS>() else { return false };
        let gaps = latest.windows(2).map(|pair| pair[1].saturating_sub(pair[0]));
        let period = gaps.max().unwrap_or(0);
        period < SOON_NANOS && time - latest[LEAST_BURSTS - 1] <= 2 * period
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bursts_count_while_they_keep_coming() {
        let reuses = |seconds: &[u64], now: u64| {
            let mut tracker = Tracker::default();
            for start in seconds.iter().map(|second| second * 1_000_000_000) {
                tracker.note(start, 10, 100);
                tracker.note(start + 500_000_000, 10, 10);
            }
            tracker.reuses(now * 1_000_000_000, 10, 90)
        };
        assert!(reuses(&[1, 2, 3], 4));
        assert!(!reuses(&[1, 2, 3], 16), "they have stopped");
        assert!(!reuses(&[1, 2], 3));
        assert!(!reuses(&[20, 40, 60], 61), "they are far apart");
    }
}
