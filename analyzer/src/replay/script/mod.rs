//! A trace boiled down to the calls that a replay repeats, in a temporary file of 16 bytes a call.

mod ageing;
mod call;
mod compile;
mod lanes;
mod locks;
mod slots;

use std::fs::File;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};

pub use ageing::{Ageing, age};
pub use call::{Call, Kind};
pub use compile::{Compiled, Outside, compile};
pub use lanes::MAX_LANES;
pub use locks::LockReason;
pub use slots::{SlotPool, look_ahead, slot_entry};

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

pub struct Writer {
    script: Script,
    pending: Vec<Call>,
    /// By slot; 0 for an empty one.
    sizes: Vec<u64>,
    failure: Option<io::Error>,
}

impl Writer {
    pub fn new() -> Result<Writer> {
        let file = tempfile::tempfile().context(TEMPORARY_FILE)?;
        let script = Script { file, len: 0, totals: Totals { lanes: 1, ..Totals::default() } };
        Ok(Writer { script, pending: Vec::with_capacity(BATCH), sizes: Vec::new(), failure: None })
    }

    pub fn totals(&self) -> &Totals {
        &self.script.totals
    }

    #[inline(always)]
    pub fn push(&mut self, call: Call) {
        let before = match call.kind.is_operation() {
            true => std::mem::replace(slot_entry(&mut self.sizes, call.slot), call.size),
            false => 0,
        };
        self.push_ending(call, before);
    }

    /// Saves a look-up where the size of the block that a call ends is known. Then all of a
    /// script's operations must come this way.
    #[inline(always)]
    pub fn push_ending(&mut self, call: Call, before: u64) {
        let totals = &mut self.script.totals;
        totals.lanes = totals.lanes.max(usize::from(call.lane) + 1);
        if call.kind.is_operation() {
            totals.slots = totals.slots.max(call.slot as usize + 1);
            totals.operations += 1;
            totals.allocated = totals.allocated.saturating_add(call.bytes_allocated());
            totals.live = totals.live.saturating_sub(before).saturating_add(call.size);
            if totals.live > totals.peak_live {
                (totals.peak_live, totals.peak_after) = (totals.live, totals.operations);
            }
        } else if call.kind == Kind::Lock {
            totals.has_explicit_locks |= call.size == LockReason::Explicit as u64;
        }
        self.pending.push(call);
        if self.pending.len() == BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) {
        let calls = self.pending.as_slice();
        // SAFETY: a call has no padding, so all its bytes are initialised.
        let bytes =
            unsafe { std::slice::from_raw_parts(calls.as_ptr().cast(), size_of_val(calls)) };
        if self.failure.is_none() {
            self.failure = self.script.file.write_all(bytes).err();
        }
        self.script.len += calls.len() as u64;
        self.pending.clear();
    }

    pub fn finish(mut self) -> Result<Script> {
        self.flush();
        self.failure.map_or(Ok(self.script), Err).context(TEMPORARY_FILE)
    }
}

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
