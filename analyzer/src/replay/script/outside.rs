//! The program's resident memory that is not its heap, which no allocator changes.

use crate::heap_state::Totals;
use crate::input::{Metadata, PoolKind};
use crate::measures::account::Memory;

#[derive(Debug, Default)]
pub struct Outside(Vec<OutsideSample>);

#[derive(Debug, Clone, Copy, Default)]
pub struct OutsideSample {
    operations: u64,
    /// Whether a census gave `anonymous`.
    is_measured: bool,
    /// The part of `anonymous` that the census did not explain.
    unexplained: u64,
    /// The size of the program's own mappings, resident or not.
    mapped: u64,
    /// Static data, stacks and the program's own mappings.
    pub anonymous: u64,
    /// Code and mapped files.
    pub files: u64,
}

impl OutsideSample {
    pub fn total(&self) -> u64 {
        self.anonymous.saturating_add(self.files)
    }
}

impl Outside {
    /// The last sample that was taken before a further operation; zeroes without any.
    pub fn after(&self, operations: u64) -> OutsideSample {
        let taken = self.0.partition_point(|sample| sample.operations <= operations);
        self.0.get(taken.saturating_sub(1)).copied().unwrap_or_default()
    }

    /// Adds a sample. `measured` is the account of a census, if there is one. Otherwise the
    /// estimate is RSS minus the heap's size. That is too low if part of the heap is not resident,
    /// so it is raised to at least the first sample's value.
    pub(super) fn note(&mut self, totals: &Totals, operations: u64, measured: Option<Memory>) {
        let Some(rss) = totals.rss else { return };
        let at_start = self.0.first().map_or(0, |first| first.anonymous.min(rss.anonymous));
        let anonymous = match &measured {
            Some(memory) => memory.anonymous_bytes.saturating_sub(memory.heap_bytes),
            None => rss.anonymous.saturating_sub(totals.heap()).max(at_start),
        };
        let files = rss.total.saturating_sub(rss.anonymous);
        self.0.push(OutsideSample {
            operations,
            is_measured: measured.is_some(),
            unexplained: measured.map_or(0, |memory| memory.parts.unexplained),
            mapped: totals.own_mappings,
            anonymous,
            files,
        });
    }

    /// Corrects the estimates between two censuses. Each is at least the lower census's figure, and
    /// exactly that if the heap's size is not known exactly. It is at most the higher figure plus
    /// what the program has mapped meanwhile, because a busy thread's RSS can run ahead of its
    /// recorded heap.
    pub(super) fn finish(mut self, meta: &Metadata) -> Outside {
        self.drop_passing_unexplained();
        let is_exact = meta.pools.iter().all(|pool| pool.kind != PoolKind::Opaque);
        let mut before: Option<OutsideSample> = None;
        for stretch in self.0.split_inclusive_mut(|sample| sample.is_measured) {
            let after = stretch.last().copied().filter(|last| last.is_measured);
            let Some(first) = std::mem::replace(&mut before, after) else { continue };
            let least = first.anonymous.min(after.unwrap_or(first).anonymous);
            for sample in stretch.iter_mut().filter(|sample| !sample.is_measured) {
                let most = after.map_or(u64::MAX, |last| {
                    let mapped = sample.mapped.saturating_sub(first.mapped.min(last.mapped));
                    first.anonymous.max(last.anonymous).saturating_add(mapped)
                });
                sample.anonymous =
                    if is_exact { sample.anonymous.clamp(least, most) } else { least };
            }
        }
        self
    }

    /// Blocks allocated during a census show up as unexplained. So unexplained bytes count as
    /// outside the heap only if the next census has them too.
    fn drop_passing_unexplained(&mut self) {
        let mut next = u64::MAX;
        for sample in self.0.iter_mut().rev().filter(|sample| sample.is_measured) {
            let lasting = sample.unexplained.min(std::mem::replace(&mut next, sample.unexplained));
            sample.anonymous = sample.anonymous.saturating_sub(sample.unexplained - lasting);
        }
    }
}
