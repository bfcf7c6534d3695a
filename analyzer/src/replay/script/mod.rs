//! A trace boiled down to the calls that a replay repeats, in a temporary file of 16 bytes a call.

mod ageing;
mod call;
mod censuses;
mod compile;
mod lanes;
mod locks;
mod outside;
mod slots;
mod touches;
mod writer;

use std::fs::File;
use std::io;
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

pub use ageing::{Ageing, age};
pub use call::{Call, Kind};
pub use compile::{Compiled, compile, compile_for};
pub use lanes::MAX_LANES;
pub use locks::LockReason;
pub use outside::Outside;
pub use slots::{SlotPool, look_ahead, slot_entry};
pub use writer::Writer;

/// Calls are read and written this many at a time.
pub const BATCH: usize = 4096;

#[derive(Debug, Clone, Copy, Default)]
pub struct Totals {
    /// Allocations and frees.
    pub operations: u64,
    pub allocated: u64,
    pub live: u64,
    pub peak_live: u64,
    /// The operations up to and including the first that reached `peak_live`.
    pub peak_after: u64,
    /// One more than the highest slot, and than the highest lane.
    pub slots: usize,
    pub lanes: usize,
    pub has_explicit_locks: bool,
    /// Whether any block is kept apart.
    pub has_pool: bool,
}

pub struct Script {
    file: File,
    len: u64,
    pub totals: Totals,
}

impl Script {
    pub fn file(&self) -> &File {
        &self.file
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Passes all calls to `visit` in order, a batch at a time, until it breaks.
    pub fn read(&self, mut visit: impl FnMut(&[Call]) -> ControlFlow<()>) -> Result<()> {
        let mut buffer = vec![Call::default(); BATCH];
        for first in (0..self.len).step_by(BATCH) {
            let batch = &mut buffer[..(self.len - first).min(BATCH as u64) as usize];
            // SAFETY: only a `Writer` has written to this unnamed file.
            unsafe { read_calls(&self.file, first, batch) }.context(TEMPORARY_FILE)?;
            if visit(batch).is_break() {
                break;
            }
        }
        Ok(())
    }

    pub fn for_each(&self, mut visit: impl FnMut(&Call)) -> Result<()> {
        self.read(|batch| {
            batch.iter().for_each(&mut visit);
            ControlFlow::Continue(())
        })
    }
}

/// Fills `calls` from the call at index `first` on. Allocates nothing.
///
/// # Safety
///
/// `file` must be that of a [`Script`], so that it holds only valid calls.
pub unsafe fn read_calls(file: &File, first: u64, calls: &mut [Call]) -> io::Result<()> {
    // SAFETY: a call has no padding, and the caller vouches for what is read over it.
    let bytes =
        unsafe { std::slice::from_raw_parts_mut(calls.as_mut_ptr().cast(), size_of_val(calls)) };
    file.read_exact_at(bytes, first * size_of::<Call>() as u64)
}

const TEMPORARY_FILE: &str = "cannot keep the calls in a temporary file; \
    set TMPDIR to a directory with room for 32 bytes a call";

#[cfg(test)]
impl Script {
    pub fn of_calls(calls: &[Call]) -> Script {
        let mut writer = Writer::new().unwrap();
        calls.iter().for_each(|call| writer.push(*call));
        writer.finish().unwrap()
    }

    pub fn calls(&self) -> Vec<Call> {
        let mut calls = Vec::new();
        self.for_each(|call| calls.push(*call)).unwrap();
        calls
    }
}
