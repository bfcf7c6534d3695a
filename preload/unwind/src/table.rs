//! A map from addresses to words, written under the lock and read without it.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use crate::Host;
use crate::storage::{Slots, Zeroable, scatter};

struct Entry {
    /// 0 in an empty slot; never changes once set.
    key: AtomicUsize,
    /// 0 if the key has no value now.
    value: AtomicU64,
}

// SAFETY: two integers.
unsafe impl Zeroable for Entry {}

/// Open addressing, at most half full.
pub struct Table {
    slots: Slots<Entry>,
    keys: AtomicUsize,
}

impl Table {
    pub const fn new() -> Self {
        Self { slots: Slots::new(), keys: AtomicUsize::new(0) }
    }

    #[inline]
    pub fn get(&self, key: usize) -> Option<u64> {
        let entry = seek(self.slots.get(), key).ok()?;
        Some(entry.value.load(Acquire)).filter(|&value| value != 0)
    }

    /// Only under the lock.
    pub fn set<H: Host>(&self, key: usize, value: u64) -> Option<()> {
        if self.keys.load(Relaxed) * 2 >= self.slots.get().len() {
            self.slots.double::<H>(|old, new| {
                for entry in old.iter().filter(|entry| entry.value.load(Relaxed) != 0) {
                    put(new, entry.key.load(Relaxed), entry.value.load(Relaxed));
                }
            })?;
        }
        let added = put(self.slots.get(), key, value);
        self.keys.fetch_add(added as usize, Relaxed);
        Some(())
    }

    /// Only under the lock.
    pub fn remove_if(&self, doomed: impl Fn(usize, u64) -> bool) {
        for entry in self.slots.get() {
            let value = entry.value.load(Relaxed);
            if value != 0 && doomed(entry.key.load(Relaxed), value) {
                entry.value.store(0, Relaxed);
            }
        }
    }
}

/// The key's entry, or else the empty one where it belongs.
#[inline]
fn seek(slots: &[Entry], key: usize) -> Result<&Entry, Option<&Entry>> {
    let mut index = (scatter(key as u64) >> 36) as usize;
    loop {
        let entry = slots.get(index & slots.len().wrapping_sub(1)).ok_or(None)?;
        match entry.key.load(Acquire) {
            0 => return Err(Some(entry)),
            found if found == key => return Ok(entry),
            _ => index += 1,
        }
    }
}

/// Returns whether the key is new.
fn put(slots: &[Entry], key: usize, value: u64) -> bool {
    let found = seek(slots, key);
    if let Ok(entry) | Err(Some(entry)) = found {
        entry.value.store(value, Release);
        entry.key.store(key, Release);
    }
    found.is_err()
}
