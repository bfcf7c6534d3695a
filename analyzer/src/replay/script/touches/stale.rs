//! The pages that may be resident before a block is put on them.

use std::ops::Range;

use foldhash::HashMap;

use crate::heap_state::PAGE;
use crate::input::Ranges;

/// The addresses that one word of bits stands for.
const GROUP: u64 = 64 * PAGE;

#[derive(Default)]
pub struct Stale {
    at_census: Ranges,
    /// The pages of the blocks that have ended since, by group.
    freed: HashMap<u64, u64>,
}

impl Stale {
    pub fn start_from(&mut self, resident: Ranges) {
        self.at_census = resident;
        self.freed.clear();
    }

    #[inline]
    pub fn add(&mut self, bytes: Range<u64>) {
        for (group, bits) in groups(bytes) {
            *self.freed.entry(group).or_default() |= bits;
        }
    }

    /// The stale pages among `pages`, in no order and perhaps repeated.
    pub fn among(&self, pages: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let freed = groups(pages.clone()).flat_map(|(group, bits)| {
            let mut bits = bits & self.freed.get(&group).copied().unwrap_or(0);
            std::iter::from_fn(move || {
                let first = (bits != 0).then(|| bits.trailing_zeros())?;
                let end = first + (bits >> first).trailing_ones();
                bits &= u64::MAX.checked_shl(end).unwrap_or(0);
                Some(group * GROUP + u64::from(first) * PAGE..group * GROUP + u64::from(end) * PAGE)
            })
        });
        self.at_census.within(pages).chain(freed)
    }
}

/// Each group that `bytes` reach, with the bits of their pages in it.
#[inline]
fn groups(bytes: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    let (first, last) = (bytes.start / PAGE, bytes.end.saturating_sub(1).max(bytes.start) / PAGE);
    (first / 64..last / 64 + 1).map(move |group| {
        let (from, to) = (first.saturating_sub(group * 64), (last - group * 64).min(63));
        (group, (u64::MAX << from) & (u64::MAX >> (63 - to)))
    })
}
