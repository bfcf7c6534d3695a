//! The ranges that an allocator has mapped, for one whose own statistics do not give its size.

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::sys::memory::{self, page};
use crate::sys::{Mutex, SignalsBlocked};

/// Ranges that touch count as one. Past this many, the size is no longer brought up to date.
const CAPACITY: usize = 8192;

/// Starts as all zeros, which keeps it out of the file and out of RAM.
struct Mappings {
    len: usize,
    overflowed: bool,
    /// Starts and ends, in no order. No two ranges overlap.
    ranges: [(usize, usize); CAPACITY],
    /// The buffer for `mincore`. It is here because the calling thread may have a small stack.
    flags: [u8; 16 << 10],
}

static KEEPING: AtomicBool = AtomicBool::new(false);
static MAPPINGS: Mutex<Mappings> = Mutex::new(Mappings {
    len: 0,
    overflowed: false,
    ranges: [(0, 0); CAPACITY],
    flags: [0; 16 << 10],
});

impl Mappings {
    fn push(&mut self, range: Range<usize>) {
        match self.ranges.get_mut(self.len) {
            _ if range.is_empty() => {}
            Some(slot) => (*slot, self.len) = ((range.start, range.end), self.len + 1),
            None => self.overflowed = true,
        }
    }

    /// Takes out a range that `wanted` accepts.
    fn take(&mut self, wanted: impl Fn(usize, usize) -> bool) -> Option<Range<usize>> {
        let index = self.ranges[..self.len].iter().position(|&(start, end)| wanted(start, end))?;
        self.len -= 1;
        let last = self.ranges[self.len];
        let (start, end) = std::mem::replace(&mut self.ranges[index], last);
        Some(start..end)
    }

    fn add(&mut self, mut new: Range<usize>) {
        while let Some(old) = self.take(|start, end| start <= new.end && new.start <= end) {
            new = old.start.min(new.start)..old.end.max(new.end);
        }
        self.push(new);
    }

    fn remove(&mut self, gone: Range<usize>) {
        while let Some(old) = self.take(|start, end| start < gone.end && gone.start < end) {
            self.push(old.start..gone.start);
            self.push(gone.end..old.end);
        }
    }
}

fn change(start: usize, len: usize, apply: fn(&mut Mappings, Range<usize>)) {
    let end = start.checked_add(len).and_then(|end| end.checked_next_multiple_of(page()));
    if let Some(end) = end.filter(|_| KEEPING.load(Relaxed)) {
        let _signals = SignalsBlocked::new();
        MAPPINGS.with(|mappings| apply(mappings, start..end));
    }
}

pub(super) fn start_keeping() {
    KEEPING.store(true, Relaxed);
}

/// Call it after the allocator's `mmap`.
pub fn note_mapped(start: usize, len: usize) {
    change(start, len, Mappings::add);
}

/// Call it before the allocator's `munmap`, since afterwards another thread may map the same range.
pub fn note_unmapping(start: usize, len: usize) {
    change(start, len, Mappings::remove);
}

/// `None` if no mapping was seen, or some were lost. Signals must be blocked.
pub(super) fn resident_bytes() -> Option<usize> {
    MAPPINGS.with(|Mappings { len, overflowed, ranges, flags }| {
        let resident = |&(start, end): &(usize, usize)| memory::resident_bytes(start..end, flags);
        (*len > 0 && !*overflowed).then(|| ranges[..*len].iter().map(resident).sum())
    })
}

/// A change that the fork interrupted leaves the table usable, though it may lack a range.
pub(super) fn recover_after_fork() {
    if KEEPING.load(Relaxed) {
        MAPPINGS.reset_lock();
    }
}
