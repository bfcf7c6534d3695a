//! The pages that a pool has ever used, as a bounded number of ranges.

use std::ops::Range;

const MAX_RANGES: usize = 128;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Used {
    pub pages: Range<u64>,
    /// Lower for a range that was in use earlier.
    pub age: u64,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Ranges {
    /// In address order.
    pub used: Vec<Used>,
    /// Ranges with fewer pages than this between them are one. It doubles when there are too many.
    min_gap: u64,
    /// Most blocks fall in the same range as the one before.
    latest: Range<u64>,
    additions: u64,
}

impl Ranges {
    pub fn new(min_gap: u64) -> Ranges {
        Ranges { min_gap, ..Ranges::default() }
    }

    #[inline]
    pub fn cover(&mut self, pages: Range<u64>) {
        if (pages.start < self.latest.start || pages.end > self.latest.end) && !pages.is_empty() {
            self.find_or_add(pages);
        }
    }

    fn find_or_add(&mut self, pages: Range<u64>) {
        let place = self.used.partition_point(|used| used.pages.start <= pages.start);
        if let Some(below) = self.used[..place].last().filter(|it| it.pages.end >= pages.end) {
            self.latest = below.pages.clone();
            return;
        }
        self.additions += 1;
        self.used.insert(place, Used { pages, age: self.additions });
        self.join();
        while self.used.len() > MAX_RANGES {
            self.min_gap = (self.min_gap * 2).max(1);
            self.join();
        }
    }

    fn join(&mut self) {
        self.used.dedup_by(|next, kept| {
            let joins = next.pages.start < kept.pages.end + self.min_gap;
            if joins {
                kept.pages.end = kept.pages.end.max(next.pages.end);
                kept.age = kept.age.min(next.age);
            }
            joins
        });
    }
}
