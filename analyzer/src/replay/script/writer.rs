//! Writes a script, and keeps its totals.

use std::fs::File;
use std::io::{self, Write};

use anyhow::{Context, Result};
use crossbeam_channel::Sender;

use super::{BATCH, Call, Kind, LockReason, Script, TEMPORARY_FILE, Totals, slot_entry};

pub struct Writer {
    script: Script,
    pending: Vec<Call>,
    /// By slot; 0 for an empty one.
    sizes: Vec<u64>,
    failure: Option<io::Error>,
    channel: Option<Sender<Vec<Call>>>,
}

impl Writer {
    pub fn new() -> Result<Writer> {
        Ok(Writer::over(tempfile::tempfile().context(TEMPORARY_FILE)?))
    }

    fn over(file: File) -> Writer {
        let script = Script { file, len: 0, totals: Totals { lanes: 1, ..Totals::default() } };
        Writer { script, pending: Vec::new(), sizes: Vec::new(), failure: None, channel: None }
    }

    /// Sends the calls away in batches. The script that it leaves has their totals, but no calls.
    pub fn passing_on(channel: Sender<Vec<Call>>) -> Result<Writer> {
        let empty = File::open("/dev/null").context("cannot open /dev/null")?;
        Ok(Writer { channel: Some(channel), ..Writer::over(empty) })
    }

    pub fn keeps_calls(&self) -> bool {
        self.channel.is_none()
    }

    pub fn totals(&self) -> &Totals {
        &self.script.totals
    }

    /// The size of a slot's block, if all calls have come through [`Writer::push`].
    pub fn size_of(&self, slot: u32) -> u64 {
        self.sizes.get(slot as usize).copied().unwrap_or(0)
    }

    #[inline(always)]
    pub fn push(&mut self, call: Call) {
        let before = match call.kind.is_operation() {
            true => std::mem::replace(slot_entry(&mut self.sizes, call.slot), call.size),
            false => 0,
        };
        self.push_ending(call, before);
    }

    /// Like [`Writer::push`], for a caller that knows `before`, the size of the block that the call
    /// ends. All operations of one script must go through the same one of the two.
    #[inline(always)]
    pub fn push_ending(&mut self, call: Call, before: u64) {
        let totals = &mut self.script.totals;
        totals.lanes = totals.lanes.max(usize::from(call.lane) + 1);
        if call.kind.is_operation() {
            totals.slots = totals.slots.max(call.slot as usize + 1);
            totals.operations += 1;
            totals.has_pool |= call.is_apart();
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
        if let Some(channel) = &self.channel {
            // If the receiver has gone, it reports its own error.
            _ = channel.send(std::mem::replace(&mut self.pending, Vec::with_capacity(BATCH)));
            return;
        }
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
