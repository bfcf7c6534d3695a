//! Decides which censuses to keep, so that they stay a small part of a trace even over days.
//!
//! The newest census is always stored. When the next one comes, it is either kept or replaced.

use tracemalloc_census::Status;

const SECOND: u64 = 1_000_000_000;
/// Optional censuses are kept while all censuses fit in `FREE_BYTES` plus 1/32 of the trace.
const FREE_BYTES: u64 = 32 << 10;
const SHARE_OF_TRACE: u64 = 32;

#[derive(Clone)]
pub(super) struct Look {
    pub nanos: u64,
    pub status: Status,
    pub payload: Vec<u8>,
}

pub(super) struct Thinning {
    start: u64,
    last: Option<Look>,
    can_repeat: bool,
    must_keep: bool,
    /// The time of the last census that was kept, and the time at which memory last moved.
    kept_at: u64,
    still_since: u64,
}

impl Thinning {
    pub fn new(start: u64) -> Thinning {
        Thinning {
            start,
            last: None,
            can_repeat: false,
            must_keep: false,
            kept_at: start,
            still_since: start,
        }
    }

    pub fn age(&self, now: u64) -> u64 {
        now.saturating_sub(self.last.as_ref().map_or(0, |last| last.nanos))
    }

    pub fn last(&self) -> Option<&Look> {
        self.last.as_ref()
    }

    /// The last census again, with a later time.
    pub fn repeat(&self, nanos: u64) -> Option<Look> {
        self.last.clone().filter(|_| self.can_repeat).map(|last| Look { nanos, ..last })
    }

    pub fn stop_repeating(&mut self) {
        self.can_repeat = false;
    }

    pub fn keep_last(&mut self) {
        self.must_keep = true;
    }

    /// Whether to keep the last census now that `next` has come. The rules that ignore the size
    /// limit space censuses in proportion to the process's age, so their number grows only
    /// logarithmically.
    pub fn keeps_last(&mut self, next: &Look, kept_bytes: u64, trace_bytes: u64) -> bool {
        let Some(last) = &self.last else { return false };
        let (age, gap) =
            (last.nanos.saturating_sub(self.start), last.nanos.saturating_sub(self.kept_at));
        let (is_same, has_moved) =
            (next.payload == last.payload, next.status.has_moved(&last.status, 32));
        let ends_steady_state =
            has_moved && last.nanos.saturating_sub(self.still_since) >= age / 16;
        let has_room = kept_bytes <= FREE_BYTES + trace_bytes / SHARE_OF_TRACE;
        let keeps = std::mem::take(&mut self.must_keep)
            || gap >= age / if is_same { 3 } else { 8 }
            || ends_steady_state
            || has_room && !is_same && (has_moved || gap >= SECOND);
        if has_moved {
            self.still_since = next.nanos;
        }
        if keeps {
            self.kept_at = last.nanos;
        }
        keeps
    }

    pub fn follow_with(&mut self, look: Look) {
        (self.last, self.can_repeat) = (Some(look), true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WEEK: u64 = 7 * 24 * 3600;

    /// Takes a 4 KiB census each second beside an empty trace, and returns the seconds that are
    /// kept.
    fn kept(seconds: u64, megabytes_at: impl Fn(u64) -> u64) -> Vec<u64> {
        let (mut thinning, mut kept) = (Thinning::new(0), Vec::new());
        for second in 1..=seconds {
            let mut status = Status::default();
            status.anonymous = megabytes_at(second) << 20;
            let look = Look {
                nanos: second * SECOND,
                status,
                payload: status.anonymous.to_le_bytes().into(),
            };
            if thinning.keeps_last(&look, 4096 * kept.len() as u64, 0) {
                kept.push(second - 1);
            }
            thinning.follow_with(look);
        }
        kept
    }

    #[test]
    fn a_week_leaves_few_censuses_whether_quiet_or_restless() {
        assert!((20..50).contains(&kept(WEEK, |_| 100).len()));
        assert!((80..200).contains(&kept(WEEK, |second| 100 + second % 2 * 100).len()));
    }

    #[test]
    fn the_steady_state_before_a_shutdown_is_kept() {
        let kept = kept(WEEK, |second| if second < WEEK - 2 { 100 } else { WEEK - second });
        assert_eq!(kept.last(), Some(&(WEEK - 3)));
    }
}
