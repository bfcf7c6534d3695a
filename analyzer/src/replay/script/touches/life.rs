//! One large block while it is followed.

use std::ops::Range;

use super::Shape;
use crate::input::Ranges;

/// A margin for comparing times: a census takes a while, and a program may be preempted between
/// malloc and its first write.
const SLACK_NANOS: u64 = 20_000_000;
/// Even a slow loop fills new memory this fast.
const FILL_NANOS_PER_BYTE: u64 = 4;

pub struct Life {
    /// The block's index in `Usage::stories`.
    pub number: usize,
    pub shape: Shape,
    pub first_page: u64,
    pub pool: u16,
    pub born: u64,
    /// The size of the smaller block that this one replaces, as when an array grows; 0 for none.
    pub replaces: u64,
    pub replaced_at: u64,
    pub stale: Ranges,
    /// The times of the first and last censuses that saw the block, and every page that they found
    /// resident.
    pub seen: Option<(Range<u64>, Ranges)>,
}

impl Life {
    pub fn pages_in(&self, addresses: &Ranges) -> Ranges {
        let first = self.first_page;
        let own = addresses.within(first..first + self.shape.all_pages().end);
        own.map(|pages| pages.start - first..pages.end - first).collect()
    }

    pub fn every_page(&self) -> Ranges {
        [self.shape.all_pages()].into_iter().collect()
    }

    /// Whether a later census found under 3/4 of the copied part resident. Then the replaced block
    /// was not full.
    pub fn took_over_gaps(&self) -> bool {
        let taken_over = self.shape.pages(0..self.replaces.min(self.shape.size));
        self.seen.as_ref().is_some_and(|(when, resident)| {
            when.end.saturating_sub(self.replaced_at) > SLACK_NANOS
                && resident.bytes_within(taken_over.clone()) < taken_over.end / 4 * 3
        })
    }

    /// Whether a census saw the block as it was used. False if the program may still have been
    /// filling it, or may already have freed it.
    pub fn was_seen_in_full(&self, death: u64) -> bool {
        self.seen.as_ref().is_some_and(|(when, resident)| {
            let age = when.end.saturating_sub(self.born);
            let settled = age > SLACK_NANOS + resident.bytes() * FILL_NANOS_PER_BYTE;
            settled && death.saturating_sub(when.start) > SLACK_NANOS
        })
    }
}
