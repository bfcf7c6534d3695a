//! Which parts of their blocks one stack's allocations of about one size touch.

use std::ops::Range;

use super::Shape;
use crate::heap_state::PAGE;
use crate::input::Ranges;

/// A block is looked at in this many equal parts.
const PARTS: usize = 16;

#[derive(Debug, Clone, Copy, Default)]
struct Count {
    bytes: u64,
    resident: u64,
}

impl Count {
    fn add(&mut self, bytes: u64, resident: u64) {
        self.bytes = self.bytes.saturating_add(bytes);
        self.resident = self.resident.saturating_add(resident);
    }

    fn share(self) -> Option<f64> {
        (self.bytes > 0).then(|| self.resident as f64 / self.bytes as f64)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Tally {
    /// Pages that only their own block can have touched.
    fresh: [Count; PARTS],
    /// All pages, which gives an upper bound.
    all: [Count; PARTS],
    blocks: u64,
    bytes: f64,
}

/// The share of each part that is touched.
#[derive(Debug, Clone, Copy)]
pub struct Profile {
    shares: [f64; PARTS],
    /// The mean touched bytes per block.
    pub touched_bytes: u64,
}

fn parts(shape: Shape) -> impl Iterator<Item = Range<u64>> {
    let offset = move |part: u64| shape.size * part / PARTS as u64;
    (0..PARTS as u64).map(move |part| shape.pages(offset(part)..offset(part + 1)))
}

impl Tally {
    pub fn add(&mut self, shape: Shape, resident: &Ranges, stale: &Ranges) {
        let doubtful = resident.intersection(stale);
        for (index, part) in parts(shape).enumerate() {
            let [resident, stale, doubtful] =
                [resident, stale, &doubtful].map(|pages| pages.bytes_within(part.clone()));
            self.all[index].add(part.end - part.start, resident);
            self.fresh[index].add(part.end - part.start - stale, resident - doubtful);
        }
        self.blocks += 1;
        self.bytes += shape.size as f64;
    }

    /// A part of which nothing is known is taken to be like the one before it.
    pub fn profile(&self) -> Profile {
        let filled = |counts: [Count; PARTS]| {
            let mut last = counts.iter().find_map(|count| count.share()).unwrap_or(1.0);
            counts.map(|count| {
                last = count.share().unwrap_or(last);
                last
            })
        };
        let (fresh, all) = (filled(self.fresh), filled(self.all));
        let shares: [f64; PARTS] = std::array::from_fn(|part| fresh[part].min(all[part]));
        let share = shares.iter().sum::<f64>() / PARTS as f64;
        Profile { shares, touched_bytes: (share * self.bytes / self.blocks as f64) as u64 }
    }
}

impl Profile {
    /// Guesses a block's touched pages: the first ones of each part. Their number is rounded up for
    /// some blocks and down for others, in a golden-ratio sequence, so that the mean is right even
    /// for parts of one page.
    pub fn guess(&self, shape: Shape, block_number: usize) -> Ranges {
        let rounding = (block_number as f64 * 0.618_033_988_749_895).fract();
        let touched = parts(shape).zip(self.shares).map(|(part, share)| {
            let pages = (((part.end - part.start) / PAGE) as f64 * share + rounding) as u64;
            part.start..part.end.min(part.start + pages * PAGE)
        });
        touched.collect()
    }
}
