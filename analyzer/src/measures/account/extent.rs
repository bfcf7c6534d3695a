//! Which addresses belong to the allocator.

use std::collections::BTreeSet;

use crate::Event;
use crate::heap_state::Snapshot;
use crate::input::{Area, AreaKind, Census, Metadata, PoolKind, Ranges};

/// Allocators take memory from the kernel in steps of about this size, or more.
const GRANULE: u64 = 1 << 20;

/// A census labels glibc's heaps. For another allocator, every anonymous area that has ever held a
/// block counts as heap.
pub(crate) struct HeapExtent {
    is_opaque: bool,
    /// `address / GRANULE` for every block so far.
    granules: BTreeSet<u64>,
    /// A direct-mapped cache of `granules`, so that most blocks need no search.
    recent: [u64; 256],
}

impl HeapExtent {
    pub fn new(meta: &Metadata) -> HeapExtent {
        let is_opaque = meta.pools.iter().any(|pool| pool.kind == PoolKind::Opaque);
        HeapExtent { is_opaque, granules: BTreeSet::new(), recent: [u64::MAX; 256] }
    }

    #[inline]
    pub fn after(&mut self, event: &Event) {
        self.after_all(std::slice::from_ref(event));
    }

    #[inline]
    pub fn after_all(&mut self, events: &[Event]) {
        if !self.is_opaque {
            return;
        }
        for granule in events.iter().filter_map(Event::acquired).map(|address| address / GRANULE) {
            if std::mem::replace(&mut self.recent[granule as u8 as usize], granule) != granule {
                self.granules.insert(granule);
            }
        }
    }

    pub(super) fn ranges(&self, census: &Census, snapshot: &Snapshot, meta: &Metadata) -> Ranges {
        let had_blocks = |Area { range, .. }: &Area| {
            let first = self.granules.range(range.start / GRANULE..).next();
            first.is_some_and(|granule| granule * GRANULE < range.end)
        };
        let areas = census.areas.iter().filter(|area| {
            area.kind == AreaKind::Heap || area.kind == AreaKind::Anonymous && had_blocks(area)
        });
        let pools = meta.pools.iter().zip(snapshot.pool_sizes());
        let contiguous = pools.filter_map(|(pool, size)| match pool.kind {
            PoolKind::Contiguous { base } => Some(base..base.saturating_add(size)),
            _ => None,
        });
        areas.map(|area| area.range.clone()).chain(contiguous).collect()
    }
}
