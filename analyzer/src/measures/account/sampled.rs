//! The heap's parts in a sampled trace.
//!
//! Large blocks, mapped blocks and cached chunks are known exactly. Of the heap's other resident
//! bytes, only the total is known. The sample has every block on a picked page, so that total is
//! divided among the parts in the proportions found on the picked pages.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::Serialize;
use tracemalloc_trace::Sample;

use super::estimator::{Estimator, Figure};
use super::{Account, Parts};
use crate::heap_state::{Block, PAGE, Snapshot};
use crate::input::{Metadata, PoolKind, Ranges};
use crate::measures::waste::extent;

/// Says that the heap's parts are estimates.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub(crate) struct Estimated {
    pub one_page_in: u64,
    /// Each part is within this many bytes of the truth, 19 times in 20. An exact one has 0.
    pub errors: Parts,
}

/// Whether the block is recorded at any address, and not only on a picked page.
pub(super) fn is_certain(block: &Block, meta: &Metadata) -> bool {
    meta.sample().is_none()
        || block.allocated() >= Sample::LARGE_BLOCK
        || meta.pool(block.pool).kind == PoolKind::Mapped
}

/// A picked page. `bytes` counts those of [`Survey::unknown`] that lie on it.
#[derive(Default)]
struct Page {
    bytes: u64,
    live: u64,
    rounding: u64,
    /// The stack of each block that touches the page.
    stacks: Vec<u32>,
}

struct Survey<'a> {
    sample: Sample,
    account: &'a mut Account,
    /// The resident heap without the blocks and cached chunks that are known exactly.
    unknown: Ranges,
    /// By address.
    pages: BTreeMap<u64, Page>,
    estimator: Estimator,
}

/// Adds the estimates to an account that so far has only the blocks that pass [`is_certain`].
/// `occupied` is the pages of those blocks.
pub(super) fn estimate(
    account: &mut Account,
    occupied: &Ranges,
    snapshot: &Snapshot,
    meta: &Metadata,
) {
    let Some(sample) = meta.sample() else { return };
    let certain = snapshot.blocks().filter(|block| is_certain(block, meta));
    let certain = certain.map(|block| extent(block, meta.pool(block.pool))).collect();
    let heap = account.census.resident.intersection(occupied);
    let rest = heap.union(&account.cached).union(&account.releasable).without(&certain);
    let unknown = rest.without(account.census.cached.as_ref().unwrap_or(&Ranges::default()));

    let Parts { pinned, cached, releasable, .. } = account.memory.parts;
    let total = unknown.bytes().min(pinned + cached + releasable);
    account.memory.parts = Parts {
        pinned: 0,
        cached: pinned + cached + releasable - total,
        releasable: 0,
        ..account.memory.parts
    };
    account.by_stack.values_mut().for_each(|charge| charge.pinned = 0);

    let mut pages = BTreeMap::<u64, Page>::new();
    for part in unknown.iter().flat_map(|range| sample.parts_of(range)) {
        pages.entry(part.start / PAGE * PAGE).or_default().bytes += part.end - part.start;
    }
    let by_run = pages.iter().map(|(&at, page)| (sample.run_of(at), page.bytes as f64)).collect();
    let scale = total as f64 / pages.values().map(|page| page.bytes).sum::<u64>().max(1) as f64;
    let estimator =
        Estimator { one_in: sample.one_in(), total, by_run, scale, ..Estimator::default() };
    let mut survey = Survey { sample, account, unknown, pages, estimator };
    let mut reached = 0;
    for block in snapshot.blocks() {
        let Range { start, end } = extent(block, meta.pool(block.pool));
        // Blocks overlap only where the trace lacks a free.
        let taken = start.max(reached)..end.max(reached);
        reached = taken.end;
        match is_certain(block, meta) {
            true => survey.add_ends(block, taken),
            false => survey.add(block, taken),
        }
    }
    survey.share_out();
    survey.charge_stacks();
    survey.account.estimator = Some(survey.estimator);
}

impl Survey<'_> {
    fn note(&mut self, stack: u32, address: u64, figure: Figure, amount: f64) {
        if amount > 0.0 {
            let by_run = &mut self.estimator.by_stack.entry(stack).or_default()[figure as usize];
            *by_run.entry(self.sample.run_of(address)).or_default() += amount;
        }
    }

    /// A large block can still pin the rest of its first and last pages.
    fn add_ends(&mut self, block: &Block, taken: Range<u64>) {
        for address in [taken.start, taken.end.saturating_sub(1)] {
            let page = self.pages.get_mut(&(address / PAGE * PAGE));
            page.into_iter().for_each(|page| page.stacks.push(block.stack));
        }
    }

    fn add(&mut self, block: &Block, taken: Range<u64>) {
        let asked = block.address..block.address.saturating_add(block.requested);
        for part in self.sample.parts_of(taken) {
            let in_ram = self.unknown.bytes_within(part.clone());
            let live =
                self.unknown.bytes_within(part.start.max(asked.start)..part.end.min(asked.end));
            if let Some(page) = self.pages.get_mut(&(part.start / PAGE * PAGE)) {
                (page.live, page.rounding) = (page.live + live, page.rounding + in_ram - live);
                page.stacks.push(block.stack);
            }
            let share = (part.end - part.start) as f64 / block.allocated() as f64;
            let census = &self.account.census;
            for (figure, amount) in [
                (Figure::Count, share),
                (Figure::Requested, share * block.requested as f64),
                (Figure::Live, live as f64),
                (Figure::Rounding, (in_ram - live) as f64),
                (Figure::Blank, census.blank.bytes_within(part.clone()) as f64),
                (Figure::Copied, census.copied.bytes_within(part.clone()) as f64),
            ] {
                self.note(block.stack, part.start, figure, amount);
            }
        }
    }

    /// Divides the unknown bytes among the heap's parts, and sets each part's error.
    fn share_out(&mut self) {
        let [mut live, mut rounding, mut pinned, mut cached, mut releasable] =
            [(); 5].map(|()| BTreeMap::<u64, f64>::new());
        let (mut cached_pages, mut releasable_pages) = (Vec::new(), Vec::new());
        for (at, page) in std::mem::take(&mut self.pages) {
            let (run, range) = (self.sample.run_of(at), at..at.saturating_add(PAGE));
            let free = (page.bytes - page.live - page.rounding) as f64;
            live.insert(run, page.live as f64);
            rounding.insert(run, page.rounding as f64);
            let chunks = self.account.census.cached.as_ref();
            if !page.stacks.is_empty() {
                pinned.insert(run, free);
                let share = free / page.stacks.len() as f64;
                page.stacks.iter().for_each(|&stack| self.note(stack, at, Figure::Pinned, share));
            } else if chunks.is_some_and(|chunks| chunks.bytes_within(range.clone()) > 0) {
                cached.insert(run, free);
                cached_pages.push(range);
            } else {
                releasable.insert(run, free);
                releasable_pages.push(range);
            }
        }

        let (account, estimator) = (&mut *self.account, &self.estimator);
        let (parts, mut errors) = (&mut account.memory.parts, Parts::default());
        let mut left = estimator.total;
        for (by_run, part, error) in [
            (releasable, &mut parts.releasable, &mut errors.releasable),
            (cached, &mut parts.cached, &mut errors.cached),
            (pinned, &mut parts.pinned, &mut errors.pinned),
            (rounding, &mut parts.rounding, &mut errors.rounding),
            (live, &mut parts.live, &mut errors.live),
        ] {
            let share = left.min((by_run.values().sum::<f64>() * estimator.scale) as u64);
            (*part, left) = (*part + share, left - share);
            *error = match estimator.by_run.is_empty() {
                true => estimator.total,
                false => estimator.error_of_share(by_run, PAGE as f64),
            };
        }
        // What is left is a rounding error, or the whole of a heap so small that no page was
        // picked.
        parts.live += left;
        account.memory.arena_top_bytes = account.memory.arena_top_bytes.min(parts.releasable);
        account.memory.sample = Some(Estimated { one_page_in: estimator.one_in, errors });
        account.cached = cached_pages.into_iter().collect();
        account.releasable = releasable_pages.into_iter().collect();
    }

    fn charge_stacks(&mut self) {
        for (&stack, seen) in &self.estimator.by_stack {
            let charge = self.account.by_stack.entry(stack).or_default();
            for (figure, sum) in [
                (Figure::Count, &mut charge.count),
                (Figure::Requested, &mut charge.requested),
                (Figure::Live, &mut charge.live),
                (Figure::Rounding, &mut charge.rounding),
                (Figure::Pinned, &mut charge.pinned),
                (Figure::Blank, &mut charge.blank),
                (Figure::Copied, &mut charge.copied),
            ] {
                let seen: f64 = seen[figure as usize].values().sum();
                *sum = sum.saturating_add((seen * self.estimator.factor(figure)).round() as u64);
            }
        }
    }
}
