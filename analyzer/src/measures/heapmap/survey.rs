//! Finds the addresses that each pool uses at any time of the run.

use std::ops::Range;

use super::layout::Layout;
use super::ranges::Ranges;
use crate::heap_state::{Block, HeapState, PAGE, Step};
use crate::input::{Metadata, PoolKind};
use crate::measures::holes::region_start;
use crate::measures::waste::extent;
use crate::{Event, Op};

/// A shorter stretch of unused addresses stays on the map.
const MIN_GAP_PAGES: u64 = 64;

struct PoolSurvey {
    ranges: Ranges,
    /// In bytes, as the pool reports it.
    size: i64,
    /// Mapped blocks are drawn side by side, so only their total matters.
    mapped_pages: u64,
}

pub struct Survey<'a> {
    meta: &'a Metadata,
    /// By pool id.
    pools: Vec<PoolSurvey>,
}

pub(super) fn pages_of(bytes: Range<u64>) -> Range<u64> {
    bytes.start / PAGE..bytes.end.div_ceil(PAGE)
}

impl<'a> Survey<'a> {
    pub fn new(meta: &'a Metadata) -> Survey<'a> {
        Survey { meta, pools: Vec::new() }
    }

    /// Call it with each event, and the step that the heap took for it.
    #[inline]
    pub fn after(&mut self, event: &Event, step: &Step, heap: &HeapState) {
        for (_, block) in step.ended.iter().chain(&step.displaced) {
            if self.meta.pool(block.pool).kind == PoolKind::Mapped {
                let pool = self.pool(block.pool);
                pool.mapped_pages =
                    pool.mapped_pages.saturating_sub(block.allocated().div_ceil(PAGE));
            }
        }
        if let Some(id) = step.begun {
            self.add(heap.block(id));
        } else if event.op == Op::HeapChange {
            self.resize(event.pool, event.size as i64);
        }
    }

    #[inline]
    fn pool(&mut self, id: u16) -> &mut PoolSurvey {
        while self.pools.len() <= usize::from(id) {
            // Regions that touch still grow and shrink on their own.
            let min_gap = match self.meta.pool(self.pools.len() as u16).kind {
                PoolKind::Regions { .. } => 0,
                _ => MIN_GAP_PAGES,
            };
            self.pools.push(PoolSurvey { ranges: Ranges::new(min_gap), size: 0, mapped_pages: 0 });
        }
        &mut self.pools[usize::from(id)]
    }

    #[inline]
    fn add(&mut self, block: &Block) {
        let declared = self.meta.pool(block.pool);
        let (taken, pool) = (extent(block, declared), self.pool(block.pool));
        let pages = match declared.kind {
            PoolKind::Mapped => {
                pool.mapped_pages += block.allocated().div_ceil(PAGE);
                0..pool.mapped_pages.min(u64::MAX / PAGE)
            }
            PoolKind::Regions { span, .. } => pages_of(region_start(taken.start, span)..taken.end),
            _ => pages_of(taken),
        };
        pool.ranges.cover(pages);
    }

    fn resize(&mut self, id: u16, change: i64) {
        let kind = self.meta.pool(id).kind;
        let pool = self.pool(id);
        pool.size = pool.size.saturating_add(change);
        let size = pool.size.max(0) as u64;
        let start = match kind {
            PoolKind::Contiguous { base } => base,
            // Of several regions, the trace does not say which one grew.
            PoolKind::Regions { base, span } if pool.ranges.used.len() <= 1 && size <= span => {
                region_start(base, span)
            }
            _ => return,
        };
        if size > 0 {
            pool.ranges.cover(pages_of(start..start.saturating_add(size)));
        }
    }

    pub fn finish(self) -> Layout {
        Layout::new(self.meta, self.pools.into_iter().map(|pool| pool.ranges.used))
    }
}
