//! Which blocks a sampled trace has. The tracer and its readers must agree on this.
//!
//! The address space is cut into runs of N pages, and a hash of each run picks one of them. A
//! sample has every block that touches a picked page, and every large or mapped block.

use std::ops::Range;

use crate::note::{Note, NoteWriter};

const PAGE: u64 = 4096;

/// The choice of pages.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sample {
    /// The bits of an address that are its offset in its run.
    within_run: u64,
    seed: u64,
}

impl Sample {
    /// A block that takes this many bytes is recorded wherever it lies.
    pub const LARGE_BLOCK: u64 = 64 << 10;
    /// What N can be, in words. An N of 1 means no sampling.
    pub const CHOICES: &str = "a power of two up to 4096, such as 64";
    /// The text of a warning note, for readers that know nothing of samples.
    pub const WARNING: &str = "this trace is a sample and lacks most blocks, so all figures but the heap size and RSS are wrong unless they are marked as estimates; read it with `analyze frag` of a version that has --sample";

    /// `None` unless `one_in` is above 1 and among the [`Sample::CHOICES`].
    pub fn new(one_in: u64, seed: u64) -> Option<Sample> {
        (one_in.is_power_of_two() && (2..=4096).contains(&one_in))
            .then(|| Sample { within_run: one_in * PAGE - 1, seed })
    }

    /// `None` for the process note of a whole trace.
    pub fn read(note: &Note) -> Option<Sample> {
        Sample::new(note.number("sample")?, note.number("sample_seed")?)
    }

    /// Adds its fields to a process note.
    pub fn write(self, note: &mut NoteWriter) {
        note.number("sample", self.one_in()).number("sample_seed", self.seed);
    }

    /// N: one page in this many is picked.
    pub fn one_in(self) -> u64 {
        (self.within_run + 1) / PAGE
    }

    /// The number of the run that holds `address`.
    #[inline]
    pub fn run_of(self, address: u64) -> u64 {
        address >> self.within_run.trailing_ones()
    }

    /// The start of the page that is picked from the run that holds `address`.
    #[inline(always)]
    fn picked_near(self, address: u64) -> u64 {
        let start = address & !self.within_run;
        let spread = start.wrapping_add(self.seed).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        // The hash is squared. Otherwise the picked pages would step evenly through the runs, and
        // could fall in step with a regular heap.
        start | spread.wrapping_mul(spread) >> 40 & self.within_run & !(PAGE - 1)
    }

    /// A quick test that is true of most ranges that miss every picked page, and of no other.
    /// `len` must be from 1 to [`Sample::LARGE_BLOCK`] and a header.
    #[inline(always)]
    pub fn surely_misses(self, start: u64, len: u64) -> bool {
        let last = start.wrapping_add(len - 1);
        last.wrapping_sub(self.picked_near(start)) >= PAGE + len - 1
            && start ^ last <= self.within_run
    }

    /// The parts of `range` that lie on picked pages, in ascending order.
    #[inline]
    pub fn parts_of(self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let runs = self.run_of(range.start)..self.run_of(range.end.saturating_sub(1)) + 1;
        let starts = runs.map(move |run| self.picked_near(run * (self.within_run + 1)));
        starts
            .map(move |at| at.max(range.start)..at.saturating_add(PAGE).min(range.end))
            .filter(|part| !part.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_run_has_one_page_and_each_page_its_turn() {
        let (sample, mut turns) = (Sample::new(64, 0x1234_5678_9abc_def1).unwrap(), [0; 64]);
        let pages: Vec<_> = sample.parts_of(0..64_000 * 64 * 4096).collect();
        for (run, page) in (0..).zip(&pages) {
            assert_eq!((sample.run_of(page.start), page.end - page.start), (run, 4096));
            turns[(page.start / 4096 % 64) as usize] += 1;
        }
        assert!(turns.iter().all(|count| (870..1130).contains(count)), "{turns:?}");
    }

    #[test]
    fn the_quick_test_never_hides_a_block() {
        for one_in in [2, 64, 4096] {
            let sample = Sample::new(one_in, 1).unwrap();
            for start in (0..100_000).map(|step| step * 1237) {
                let end = start + 1 + start % 65_000;
                let misses = sample.parts_of(start..end).next().is_none();
                assert!(misses || !sample.surely_misses(start, end - start), "{start}..{end}");
            }
        }
    }
}
