//! Works out from a trace's censuses which pages of its blocks the program touched.
//!
//! A page that is not resident has not been touched. One that is resident has been touched by its
//! block, unless it is *stale*: an earlier block may have left it resident. Stale pages, and blocks
//! that no census saw, are guessed from the other blocks of their stack and size.
//!
//! [`Survey`] gathers that while a trace is compiled, and [`usage::Usage`] then rewrites the script.

mod life;
mod profile;
mod stale;
mod survey;
mod usage;

use std::ops::Range;

pub use survey::Survey;

use crate::heap_state::PAGE;

/// A smaller block shares its pages with its neighbours, and is touched whole.
const SMALLEST: u64 = 2 * PAGE;
/// A touch cannot name a larger offset.
const LARGEST: u64 = 1 << 39;

fn is_followed(size: u64) -> bool {
    (SMALLEST..LARGEST).contains(&size)
}

/// Where a block lay among the recorded pages. Its pages are those that begin inside it, and are
/// named by their distance in bytes from the first.
#[derive(Debug, Clone, Copy)]
struct Shape {
    size: u64,
    /// The bytes before its first page.
    lead: u64,
}

impl Shape {
    /// The pages that begin at these offsets in the block.
    fn pages(self, bytes: Range<u64>) -> Range<u64> {
        let page = |offset: u64| offset.saturating_sub(self.lead).next_multiple_of(PAGE);
        page(bytes.start)..page(bytes.end)
    }

    fn all_pages(self) -> Range<u64> {
        self.pages(0..self.size)
    }
}

#[cfg(test)]
mod tests;
