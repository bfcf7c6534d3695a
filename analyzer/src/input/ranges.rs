//! A set of addresses.

use std::ops::Range;

/// Ranges in ascending order that are not empty and do not touch.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Ranges(Vec<Range<u64>>);

impl FromIterator<Range<u64>> for Ranges {
    /// They may come in any order, and overlap.
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Ranges {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|next, kept| {
            let touches = next.start <= kept.end;
            if touches {
                kept.end = kept.end.max(next.end);
            }
            touches
        });
        Ranges(ranges)
    }
}

impl Ranges {
    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> + Clone {
        self.0.iter().cloned()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.iter().map(|range| range.end - range.start).sum()
    }

    /// The parts that lie within `limits`.
    pub fn within(&self, limits: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        clipped(&self.0[self.0.partition_point(|range| range.end <= limits.start)..], limits)
    }

    pub fn bytes_within(&self, limits: Range<u64>) -> u64 {
        self.within(limits).map(|range| range.end - range.start).sum()
    }

    /// The set, widened to whole multiples of `unit`.
    pub fn in_whole(&self, unit: u64) -> Ranges {
        let whole =
            |it: Range<u64>| it.start / unit * unit..it.end.div_ceil(unit).saturating_mul(unit);
        self.iter().map(whole).collect()
    }

    pub fn union(&self, other: &Ranges) -> Ranges {
        self.iter().chain(other.iter()).collect()
    }

    pub fn intersection(&self, other: &Ranges) -> Ranges {
        Ranges(other.iter().flat_map(|limits| self.within(limits)).collect())
    }

    pub fn without(&self, other: &Ranges) -> Ranges {
        let starts = [0].into_iter().chain(other.iter().map(|range| range.end));
        let ends = other.iter().map(|range| range.start).chain([u64::MAX]);
        self.intersection(&starts.zip(ends).map(|(start, end)| start..end).collect())
    }

    /// For many questions in ascending order, each in constant time.
    pub fn cursor(&self) -> Cursor<'_> {
        Cursor(&self.0)
    }
}

pub(crate) struct Cursor<'a>(&'a [Range<u64>]);

impl Cursor<'_> {
    /// `limits` must start no lower than the last ones did.
    #[inline]
    pub fn bytes_within(&mut self, limits: Range<u64>) -> u64 {
        while self.0.first().is_some_and(|range| range.end <= limits.start) {
            self.0 = &self.0[1..];
        }
        clipped(self.0, limits).map(|range| range.end - range.start).sum()
    }
}

/// None of `ranges` may end below `limits`.
#[inline]
fn clipped(ranges: &[Range<u64>], limits: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let parts = ranges.iter().map(move |it| it.start.max(limits.start)..it.end.min(limits.end));
    parts.take_while(|part| !part.is_empty())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn ranges_behave_as_a_set_of_single_addresses() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut range = || Some(rng.u64(..100)).map(|at| at..at + rng.u64(..15)).unwrap();
            let lists: [Vec<_>; 2] = [(); 2].map(|()| (0..seed % 9).map(|_| range()).collect());
            let [one, other] = lists.clone().map(Ranges::from_iter);
            let [first, second] = lists.map(|list| BTreeSet::from_iter(list.into_iter().flatten()));
            let expected = |set: BTreeSet<u64>| set.into_iter().map(|at| at..at + 1).collect();
            assert_eq!(one.union(&other), expected(&first | &second));
            assert_eq!(one.intersection(&other), expected(&first & &second));
            assert_eq!(one.without(&other), expected(&first - &second));
            let limits = range();
            let bytes = first.range(limits.clone()).count() as u64;
            assert_eq!(one.bytes_within(limits.clone()), bytes);
            assert_eq!(one.cursor().bytes_within(limits), bytes);
        }
    }
}
