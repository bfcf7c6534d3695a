//! The resident bytes on the pages that hold a live block.

use std::ops::Range;

use foldhash::HashMap;

use super::sampled::is_certain;
use super::{Charge, Parts, whole_pages};
use crate::heap_state::{Block, Snapshot};
use crate::input::{Census, Metadata, PoolKind, Ranges};
use crate::measures::waste::{self, extent};

/// Charges the resident bytes around each live block to its stack. Returns the sums, and the pages
/// that hold a block. In a sample it takes only the blocks that pass [`is_certain`].
pub(super) fn charge(
    snapshot: &Snapshot,
    census: &Census,
    meta: &Metadata,
    by_stack: &mut HashMap<u32, Charge>,
) -> (Parts, Ranges) {
    let no_caches = Ranges::default();
    let cached = census.cached.as_ref().unwrap_or(&no_caches);
    let mut pinning = waste::Walk::new(snapshot, meta).in_ram(&census.resident, cached);
    let pin = |by_stack: &mut HashMap<u32, Charge>, block: &Block, bytes| {
        by_stack.entry(block.stack).or_default().pinned += bytes
    };
    let [mut resident, mut blank, mut copied] =
        [&census.resident, &census.blank, &census.copied].map(Ranges::cursor);
    let (mut parts, mut pages) = (Parts::default(), Vec::<Range<u64>>::new());
    let (units, mut reached) = (waste::Pages::of(snapshot, meta), 0);
    for block in snapshot.blocks().filter(|block| is_certain(block, meta)) {
        let pool = meta.pool(block.pool);
        let Range { start, end } = extent(block, pool);
        // Blocks overlap only where the trace lacks a free.
        let taken = start.max(reached)..end.max(reached);
        reached = taken.end;
        let in_ram = resident.bytes_within(taken.clone());
        let live = match in_ram == taken.end - taken.start {
            true => block.requested,
            false => {
                let asked = block.address..block.address.saturating_add(block.requested);
                census.resident.bytes_within(asked)
            }
        }
        .min(in_ram);
        parts.live += live;
        parts.rounding += in_ram - live;

        let charge = by_stack.entry(block.stack).or_default();
        charge.count += 1;
        charge.requested = charge.requested.saturating_add(block.requested);
        charge.live += live;
        charge.rounding += in_ram - live;
        charge.mapped_rounding += if pool.kind == PoolKind::Mapped { in_ram - live } else { 0 };
        charge.blank += blank.bytes_within(taken.clone());
        charge.copied += copied.bytes_within(taken.clone());
        pinning.add(block, &mut |block, bytes| pin(by_stack, block, bytes));

        if !taken.is_empty() && pages.last().is_none_or(|last| last.end < taken.end) {
            // A mapped block shares no page, however large the pages are taken to be.
            let spanned = match pool.kind {
                PoolKind::Mapped => whole_pages(taken),
                _ => units.around(taken.start).start..units.around(taken.end - 1).end,
            };
            match pages.last_mut() {
                Some(last) if (last.start..=last.end).contains(&spanned.start) => {
                    last.end = spanned.end
                }
                _ => pages.push(spanned),
            }
        }
    }
    pinning.finish(&mut |block, bytes| pin(by_stack, block, bytes));

    let pages = Ranges::from_iter(pages);
    let in_ram = census.resident.intersection(&pages);
    let free = in_ram.bytes().saturating_sub(parts.live + parts.rounding);
    parts.cached = cached.intersection(&in_ram).bytes().min(free);
    parts.pinned = free - parts.cached;
    (parts, pages)
}
