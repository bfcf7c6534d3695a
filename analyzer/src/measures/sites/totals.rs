//! What each stack has allocated, under every key.

use std::ops::AddAssign;

use foldhash::HashMap;

use super::Key;
use crate::heap_state::{Block, HeapState, Snapshot};
use crate::input::Metadata;
use crate::measures::waste;

/// Bytes are as requested. A field stays 0 unless the step that fills it was taken.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Usage {
    /// From [`StackTotals::add_snapshot`], like the next three.
    pub live_bytes: u64,
    pub live_blocks: u64,
    pub pinned_bytes: u64,
    pub rounding_bytes: u64,
    /// From [`StackTotals::add_leaks`], like the next.
    pub leaked_bytes: u64,
    pub leaked_blocks: u64,
    /// From a [`super::Tracker`], like the next three.
    pub allocated_bytes: u64,
    pub allocations: u64,
    pub temporary_bytes: u64,
    pub temporaries: u64,
}

impl Usage {
    pub fn bytes(&self, key: Key) -> u64 {
        match key {
            Key::Pinned => self.pinned_bytes,
            Key::Live => self.live_bytes,
            Key::Rounding => self.rounding_bytes,
            Key::Leaked => self.leaked_bytes,
            Key::Count | Key::Bytes => self.allocated_bytes,
            Key::Temporary => self.temporary_bytes,
        }
    }

    pub fn count(&self, key: Key) -> u64 {
        match key {
            Key::Pinned | Key::Live | Key::Rounding => self.live_blocks,
            Key::Leaked => self.leaked_blocks,
            Key::Count | Key::Bytes => self.allocations,
            Key::Temporary => self.temporaries,
        }
    }

    /// The number that `key` ranks by.
    pub fn weight(&self, key: Key) -> u64 {
        if key.counts_calls() { self.count(key) } else { self.bytes(key) }
    }
}

impl AddAssign<&Usage> for Usage {
    fn add_assign(&mut self, other: &Usage) {
        self.live_bytes = self.live_bytes.saturating_add(other.live_bytes);
        self.live_blocks += other.live_blocks;
        self.pinned_bytes += other.pinned_bytes;
        self.rounding_bytes = self.rounding_bytes.saturating_add(other.rounding_bytes);
        self.leaked_bytes = self.leaked_bytes.saturating_add(other.leaked_bytes);
        self.leaked_blocks += other.leaked_blocks;
        self.allocated_bytes = self.allocated_bytes.saturating_add(other.allocated_bytes);
        self.allocations += other.allocations;
        self.temporary_bytes = self.temporary_bytes.saturating_add(other.temporary_bytes);
        self.temporaries += other.temporaries;
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub enum Grouping {
    #[default]
    Stack,
    /// In place of a stack's id stands the least n for which the request is at most 2^n bytes.
    SizeClass,
}

#[derive(Debug, Clone, Default)]
pub struct StackTotals {
    grouping: Grouping,
    by_id: HashMap<u32, Usage>,
}

impl StackTotals {
    pub fn by(grouping: Grouping) -> StackTotals {
        StackTotals { grouping, by_id: HashMap::default() }
    }

    #[inline]
    pub(super) fn of(&mut self, block: &Block) -> &mut Usage {
        let id = match self.grouping {
            Grouping::Stack => block.stack,
            Grouping::SizeClass => block.requested.next_power_of_two().ilog2(),
        };
        self.by_id.entry(id).or_default()
    }

    /// Adds the live, pinned and rounding bytes of the blocks that `keep` accepts.
    pub fn add_snapshot(
        &mut self,
        snapshot: &Snapshot,
        meta: &Metadata,
        keep: impl Fn(&Block) -> bool,
    ) {
        snapshot.blocks().filter(|block| keep(block)).for_each(|block| self.add_live(block));
        if Key::Pinned.is_known(meta) {
            waste::split_and_charge(snapshot, meta, |block, bytes| {
                if keep(block) {
                    self.add_pinned(block, bytes);
                }
            });
        }
    }

    #[inline]
    pub(crate) fn add_live(&mut self, block: &Block) {
        let usage = self.of(block);
        usage.live_bytes = usage.live_bytes.saturating_add(block.requested);
        usage.live_blocks += 1;
        usage.rounding_bytes += u64::from(block.slack);
    }

    #[inline]
    pub(crate) fn add_pinned(&mut self, block: &Block, bytes: u64) {
        self.of(block).pinned_bytes += bytes;
    }

    /// Adds the blocks that `keep` accepts of those still live. Call it after the last event.
    pub fn add_leaks(&mut self, heap: &HeapState, mut keep: impl FnMut(&Block) -> bool) {
        for (_, block) in heap.live_blocks().filter(|(_, block)| keep(block)) {
            let usage = self.of(block);
            usage.leaked_bytes = usage.leaked_bytes.saturating_add(block.requested);
            usage.leaked_blocks += 1;
        }
    }

    /// Clears the leaks, and only those, of the stacks that `forget` accepts.
    pub fn forget_leaks(&mut self, forget: impl Fn(u32) -> bool) {
        for (&stack, usage) in &mut self.by_id {
            if usage.leaked_blocks > 0 && forget(stack) {
                (usage.leaked_bytes, usage.leaked_blocks) = (0, 0);
            }
        }
    }

    /// In order of their ids.
    pub fn stacks(&self) -> Vec<(u32, &Usage)> {
        let mut stacks: Vec<_> = self.by_id.iter().map(|(&stack, usage)| (stack, usage)).collect();
        stacks.sort_unstable_by_key(|entry| entry.0);
        stacks
    }

    pub fn retain(&mut self, mut keep: impl FnMut(u32, &mut Usage) -> bool) {
        self.by_id.retain(|&stack, usage| keep(stack, usage));
    }

    pub fn sum(&self) -> Usage {
        let mut sum = Usage::default();
        self.by_id.values().for_each(|usage| sum += usage);
        sum
    }
}
