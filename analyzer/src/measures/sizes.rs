//! The sizes that a program asks for, counted exactly.

use foldhash::HashMap;
use serde::Serialize;

use crate::Event;
use crate::input::{Metadata, Trace};

/// Sizes below this index a table, which is faster than hashing them.
const SMALL: usize = 4096;
/// The largest size of the first class after 0. Each later class ends at the next power of two.
const FIRST_CLASS: u64 = 8;

/// The successful allocations of one size or class.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Requests {
    pub count: u64,
    pub bytes: u64,
    /// Rounding and headers.
    pub rounding_bytes: Option<u64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Size {
    pub size: u64,
    #[serde(flatten)]
    pub requests: Requests,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Class {
    pub min_size: u64,
    pub max_size: u64,
    #[serde(flatten)]
    pub requests: Requests,
}

/// By nearest rank. `None` without allocations.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Percentiles {
    pub min: Option<u64>,
    pub p50: Option<u64>,
    pub p90: Option<u64>,
    pub p99: Option<u64>,
    pub max: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Sizes {
    pub complete: bool,
    pub total: Requests,
    pub percentiles: Percentiles,
    /// How few sizes account for 90% of the allocations.
    pub sizes_covering_90: usize,
    pub sizes_covering_99: usize,
    /// From the smallest request's class to the largest's, empty ones included.
    pub classes: Vec<Class>,
    /// Smallest first.
    pub sizes: Vec<Size>,
    /// The same, most frequent first.
    #[serde(skip)]
    pub by_count: Vec<Size>,
}

impl Sizes {
    /// Shortens `sizes`, and leaves the totals as they are.
    pub fn keep_most_frequent(&mut self, count: usize) {
        self.sizes = self.by_count.iter().take(count).copied().collect();
        self.sizes.sort_unstable_by_key(|entry| entry.size);
    }
}

pub fn measure(trace: &Trace) -> anyhow::Result<Sizes> {
    let mut tracker = Tracker::default();
    trace.for_each(|event| tracker.after(event))?;
    Ok(tracker.finish(&trace.meta))
}

#[derive(Debug, Clone, Copy, Default)]
struct Tally {
    count: u64,
    slack: u64,
}

pub struct Tracker {
    small: Vec<Tally>,
    large: HashMap<u64, Tally>,
}

impl Default for Tracker {
    fn default() -> Tracker {
        Tracker { small: vec![Tally::default(); SMALL], large: HashMap::default() }
    }
}

impl Tracker {
    #[inline]
    pub fn after(&mut self, event: &Event) {
        if event.op.is_allocation() && event.address != 0 {
            let tally = match self.small.get_mut(event.size as usize) {
                Some(tally) => tally,
                None => self.large.entry(event.size).or_default(),
            };
            tally.count += 1;
            tally.slack = tally.slack.saturating_add(event.slack.into());
        }
    }

    pub fn finish(self, meta: &Metadata) -> Sizes {
        let requests = |size: u64, Tally { count, slack }| Requests {
            count,
            bytes: size.saturating_mul(count),
            rounding_bytes: meta.has.allocated.then_some(slack),
        };
        let tallies = (0..).zip(self.small).filter(|(_, tally)| tally.count > 0).chain(self.large);
        let mut sizes: Vec<Size> =
            tallies.map(|(size, tally)| Size { size, requests: requests(size, tally) }).collect();
        sizes.sort_unstable_by_key(|entry| entry.size);
        let mut by_count = sizes.clone();
        by_count.sort_by_key(|entry| std::cmp::Reverse(entry.requests.count));

        let none = requests(0, Tally::default());
        let counts = sizes.iter().map(|entry| (entry.size, entry.requests.count));
        let [min, p50, p90, p99, max] =
            [0, 500, 900, 990, 1000].map(|per_mille| percentile(counts.clone(), per_mille));
        let ranks = (1..).zip(by_count.iter().map(|entry| entry.requests.count));
        let covering = |per_mille| percentile(ranks.clone(), per_mille).unwrap_or(0) as usize;
        Sizes {
            complete: meta.complete(),
            total: sizes.iter().fold(none, Requests::with),
            percentiles: Percentiles { min, p50, p90, p99, max },
            sizes_covering_90: covering(900),
            sizes_covering_99: covering(990),
            classes: classes(&sizes, none),
            sizes,
            by_count,
        }
    }
}

impl Requests {
    fn with(self, Size { requests: more, .. }: &Size) -> Requests {
        let rounding = self.rounding_bytes.zip(more.rounding_bytes);
        Requests {
            count: self.count + more.count,
            bytes: self.bytes.saturating_add(more.bytes),
            rounding_bytes: rounding.map(|(ours, theirs)| ours.saturating_add(theirs)),
        }
    }
}

fn classes(mut sizes: &[Size], none: Requests) -> Vec<Class> {
    let (mut classes, mut min_size, mut max_size) = (Vec::new(), 0, 0);
    while !sizes.is_empty() {
        let (members, rest) = sizes.split_at(sizes.partition_point(|entry| entry.size <= max_size));
        if !members.is_empty() || !classes.is_empty() {
            let requests = members.iter().fold(none, Requests::with);
            classes.push(Class { min_size, max_size, requests });
        }
        min_size = max_size.saturating_add(1);
        max_size = max_size.saturating_mul(2).max(FIRST_CLASS);
        sizes = rest;
    }
    classes
}

/// The first value at which the counts so far reach `per_mille` thousandths of them all.
pub(super) fn percentile(
    mut counts: impl Iterator<Item = (u64, u64)> + Clone,
    per_mille: u64,
) -> Option<u64> {
    let total: u64 = counts.clone().map(|(_, count)| count).sum();
    let mut remaining = (total * per_mille).div_ceil(1000).max(1);
    counts.find_map(|(value, count)| {
        remaining = remaining.saturating_sub(count);
        (remaining == 0).then_some(value)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Op;

    #[test]
    fn worked_example() {
        let mut tracker = Tracker::default();
        for (size, slack, times) in [(16, 16, 60), (9, 23, 9), (5000, 8, 1), (40, 8, 30)] {
            let event = Event { slack, ..Event::new(Op::Malloc, 1, size) };
            (0..times).for_each(|_| tracker.after(&event));
        }
        tracker.after(&Event::new(Op::Malloc, 0, 77));
        tracker.after(&Event::new(Op::Free, 1, 0));
        let sizes = tracker.finish(&Trace::of_events(Vec::new()).meta);

        let exact = sizes.sizes.iter().map(|entry| (entry.size, entry.requests.count));
        assert!(exact.eq([(9, 9), (16, 60), (40, 30), (5000, 1)]));
        assert_eq!(sizes.total, Requests { count: 100, bytes: 7241, rounding_bytes: Some(1415) });
        let Percentiles { min, p50, p90, p99, max } = sizes.percentiles;
        assert_eq!([min, p50, p90, p99, max], [9, 16, 40, 40, 5000].map(Some));
        assert_eq!((sizes.sizes_covering_90, sizes.sizes_covering_99), (2, 3));
        let requests = Requests { count: 69, bytes: 1041, rounding_bytes: Some(1167) };
        assert_eq!(sizes.classes[0], Class { min_size: 9, max_size: 16, requests });
        let counts = sizes.classes.iter().map(|class| class.requests.count);
        assert!(counts.eq([69, 0, 30, 0, 0, 0, 0, 0, 0, 1]));
    }

    #[test]
    fn the_extreme_sizes_have_classes() {
        let mut tracker = Tracker::default();
        tracker.after(&Event::new(Op::Malloc, 1, 0));
        tracker.after(&Event::new(Op::Malloc, 1, u64::MAX));
        let sizes = tracker.finish(&Metadata::default());
        let bounds = |class: &Class| (class.min_size, class.max_size);
        assert_eq!(sizes.classes.first().map(bounds), Some((0, 0)));
        assert_eq!(sizes.classes.last().map(bounds), Some(((1 << 63) + 1, u64::MAX)));
        assert_eq!(sizes.total.rounding_bytes, None);
    }
}
