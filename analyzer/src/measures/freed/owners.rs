//! Remembers the last block that lay on each page, so that most traces need only one reading.

use foldhash::HashMap;

use super::covered_pages;
use crate::Event;

/// The pages in one row of the table.
const ROW: u64 = 256;
/// Enough for a heap of 16 GiB, in 64 MiB.
const MAX_ROWS: usize = 16 << 10;
/// Beyond this many pages an event, noting them is slower than a second reading.
const PAGES_PER_EVENT: u64 = 8;

#[derive(Clone, Copy, Default)]
struct Owner {
    /// The block began at this position or shortly before. 0 if the page has had no block.
    position: u64,
    stack: u32,
}

#[derive(Default)]
pub(crate) struct Owners {
    rows: HashMap<u64, Box<[Owner; ROW as usize]>>,
    pages_noted: u64,
    has_given_up: bool,
}

impl Owners {
    /// `position` is that of the last of the events.
    #[inline]
    pub fn after(&mut self, events: &[Event], position: u64) {
        for event in events {
            // The rare test comes first, so that the processor can predict the branch.
            if !covered_pages(event).is_empty() && event.acquired().is_some() {
                self.note(event, position);
            }
        }
    }

    #[inline(never)]
    fn note(&mut self, event: &Event, position: u64) {
        let mut pages = covered_pages(event);
        self.pages_noted = self.pages_noted.saturating_add(pages.end - pages.start);
        let allowance = MAX_ROWS as u64 * ROW + position * PAGES_PER_EVENT;
        self.has_given_up |= self.pages_noted > allowance;
        while !pages.is_empty() && !self.has_given_up {
            let (first, row) = (pages.start % ROW, pages.start / ROW);
            let count = (pages.end - pages.start).min(ROW - first);
            let row =
                self.rows.entry(row).or_insert_with(|| Box::new([Owner::default(); ROW as usize]));
            row[first as usize..][..count as usize].fill(Owner { position, stack: event.stack });
            pages.start += count;
            self.has_given_up = self.rows.len() > MAX_ROWS;
        }
    }

    /// For each page number, the stack of the last block there among the first `position` events.
    /// `None` if that is no longer known for one of them.
    pub(super) fn at(&self, position: u64, pages: &[u64]) -> Option<Vec<Option<u32>>> {
        let stack_on = |page: &u64| {
            let row = self.rows.get(&(page / ROW));
            let owner = row.map_or(Owner::default(), |row| row[(page % ROW) as usize]);
            (owner.position <= position).then_some((owner.position > 0).then_some(owner.stack))
        };
        pages.iter().map(stack_on).collect::<Option<_>>().filter(|_| !self.has_given_up)
    }
}
