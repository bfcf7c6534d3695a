//! Lists in memory that the caller supplies.

use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut, Range};

use crate::{Error, Result};

/// Takes `len` bytes, rounded down to whole words, from the start of `memory`.
pub(crate) fn take_bytes<'a>(memory: &mut &'a mut [u64], len: usize) -> &'a mut [u8] {
    let words = memory.split_off_mut(..len / 8).unwrap_or_default();
    // SAFETY: bytes have no alignment and no invalid values, and the borrow passes to the result.
    unsafe { std::slice::from_raw_parts_mut(words.as_mut_ptr().cast(), size_of_val(words)) }
}

/// A vector of fixed capacity. Slots that were never used stay untouched, and so do not become
/// resident.
pub(crate) struct List<'a, T> {
    slots: &'a mut [MaybeUninit<T>],
    len: usize,
}

impl<'a, T: Copy> List<'a, T> {
    /// Takes its slots from the start of `memory`.
    pub fn new(memory: &mut &'a mut [u64], bytes: usize) -> Self {
        const { assert!(align_of::<T>() <= 8) };
        let bytes = take_bytes(memory, bytes);
        let (start, capacity) = (bytes.as_mut_ptr().cast(), bytes.len() / size_of::<T>());
        // SAFETY: the bytes are aligned to 8, hold that many slots, and are borrowed for `'a`.
        List { slots: unsafe { std::slice::from_raw_parts_mut(start, capacity) }, len: 0 }
    }

    pub fn push(&mut self, item: T) -> Result<()> {
        self.slots.get_mut(self.len).ok_or(Error::Full)?.write(item);
        self.len += 1;
        Ok(())
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }
}

impl<T> Deref for List<'_, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: `push` has written the first `len` slots.
        unsafe { std::slice::from_raw_parts(self.slots.as_ptr().cast(), self.len) }
    }
}

impl<T> DerefMut for List<'_, T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as in `deref`.
        unsafe { std::slice::from_raw_parts_mut(self.slots.as_mut_ptr().cast(), self.len) }
    }
}

/// A range of addresses that can be copied.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Run {
    pub start: u64,
    pub end: u64,
}

impl Run {
    pub fn new(start: u64, end: u64) -> Run {
        Run { start, end }
    }

    pub fn len(&self) -> u64 {
        self.end - self.start
    }

    pub fn range(&self) -> Range<u64> {
        self.start..self.end
    }
}

impl List<'_, Run> {
    /// Joins `run` to the last one if they touch.
    pub fn add(&mut self, run: Run) -> Result<()> {
        match self.last_mut() {
            Some(last) if last.end == run.start => last.end = run.end,
            Some(last) if last.start == run.end => last.start = run.start,
            _ => self.push(run)?,
        }
        Ok(())
    }

    pub fn bytes(&self) -> u64 {
        self.iter().map(Run::len).sum()
    }
}

/// The lowest address from `from` on that one of `runs` holds. They are in ascending order.
pub(crate) fn first_in(runs: &[Run], from: u64) -> Option<u64> {
    runs.get(runs.partition_point(|run| run.end <= from)).map(|run| run.start.max(from))
}
