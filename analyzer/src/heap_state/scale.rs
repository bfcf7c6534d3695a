//! Turns the live bytes of a sample into estimates for the whole heap.
//!
//! Each byte on a picked page stands for N bytes. A large or mapped block stands for itself.

use tracemalloc_trace::Sample;

use super::{Block, HeapState, Step};
use crate::input::Metadata;

pub(super) struct Scale {
    sample: Sample,
    /// Whether the estimates can be held below the heap size, and so never raise it.
    has_exact_heap: bool,
    requested: u64,
    allocated: u64,
}

impl Scale {
    pub fn of(meta: &Metadata) -> Option<Scale> {
        let has_exact_heap = meta.has.heap_size && !meta.process.heap_sampled;
        Some(Scale { sample: meta.sample()?, has_exact_heap, requested: 0, allocated: 0 })
    }

    /// The requested and the allocated bytes that `block` stands for.
    fn weigh(&self, block: &Block, is_mapped: bool) -> (u64, u64) {
        let allocated = block.allocated();
        if is_mapped || allocated >= Sample::LARGE_BLOCK {
            return (block.requested, allocated);
        }
        let parts = self.sample.parts_of(block.address..block.address.saturating_add(allocated));
        let weight = parts.map(|part| part.end - part.start).sum::<u64>() * self.sample.one_in();
        (weight * block.requested / allocated.max(1), weight)
    }
}

impl HeapState {
    /// Replaces the sums of live bytes, which `step` has changed as if the trace were whole.
    #[inline(never)]
    pub(super) fn scale_up(&mut self, step: &Step) {
        let Some(mut scale) = self.scale.take() else { return };
        let ended = [step.ended, step.displaced].into_iter().flatten().map(|it| (it.1, -1i64));
        for (block, sign) in ended.chain(step.begun.map(|id| (*self.block(id), 1))) {
            let (requested, allocated) = scale.weigh(&block, self.is_mapped(&block));
            let add = |sum: &mut u64, bytes: i64| *sum = sum.wrapping_add_signed(sign * bytes);
            add(&mut scale.requested, requested as i64);
            add(&mut scale.allocated, allocated as i64);
            let beyond_own = sign * (requested as i64 - block.requested as i64);
            self.blocks.by_stack.borrow().add(block.stack, beyond_own as u64);
        }
        let most = if scale.has_exact_heap { self.totals.heap_as_reported() } else { u64::MAX };
        self.totals.live_allocated = scale.allocated.min(most);
        self.totals.live_requested = scale.requested.min(self.totals.live_allocated);
        self.scale = Some(scale);
    }

    pub(crate) fn is_sample(&self) -> bool {
        self.scale.is_some()
    }
}
