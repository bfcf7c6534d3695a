//! Plays calls on a heap whose blocks stay where they are put.

use std::cell::Cell;
use std::ptr::NonNull;
use std::rc::Rc;

use anyhow::{Result, ensure};
use tracemalloc_heaps::{AnyHeap, Heap, Mode, POLICY_ONLY_SCALE, Payload, Region};

use super::player::Design;
use super::region::Reservation;
use crate::replay::script::{Call, Kind, look_ahead, slot_entry};

#[derive(Clone, Copy, Default)]
struct Slot {
    block: Option<NonNull<u8>>,
    size: u64,
}

pub struct Fixed {
    heap: AnyHeap<Reservation>,
    base: usize,
    starved: Rc<Cell<bool>>,
    policy_only: bool,
    slots: Vec<Slot>,
    pub live: u64,
}

impl Fixed {
    pub fn new(design: &Design) -> Result<Fixed> {
        let Design { ref spec, policy_only, .. } = *design;
        let (mode, scale) =
            if policy_only { (Mode::PolicyOnly, POLICY_ONLY_SCALE) } else { (Mode::Replay, 1) };
        let region =
            Reservation::new(spec.limit().map(|limit| limit.saturating_mul(scale)), design)?;
        let (base, starved) = (region.base().addr().get(), region.starved.clone());
        let heap = AnyHeap::new(spec, region, mode)?;
        Ok(Fixed { heap, base, starved, policy_only, slots: Vec::new(), live: 0 })
    }

    /// Returns false if the heap has no room. A block that it could not resize stays as it was.
    #[inline(always)]
    pub fn play(&mut self, call: &Call) -> bool {
        if !call.kind.is_operation() {
            if call.kind == Kind::Trim {
                self.heap.trim();
            }
            return true;
        }
        let (request, align) = match self.policy_only {
            true => (self.heap.policy_only_request(call.size as usize), 1),
            false => (call.size as usize, call.alignment()),
        };
        let slot = slot_entry(&mut self.slots, call.slot);
        let block = match (call.kind, slot.block) {
            (Kind::Free, block) => {
                // SAFETY: a slot holds a live block of this heap, and is emptied below.
                block.map(|block| unsafe { self.heap.free(block) });
                None
            }
            (_, None) => self.heap.allocate(request, align),
            // SAFETY: a slot holds a live block of this heap, and gets the new one below.
            (_, Some(old)) => unsafe { self.heap.reallocate(old, request, 1, Payload::Skip).ok() },
        };
        let served = block.is_some() || call.kind == Kind::Free;
        if served {
            self.live = self.live - slot.size + call.size;
            *slot = Slot { block, size: call.size };
        }
        served
    }

    #[inline(always)]
    pub fn look_ahead(&self, upcoming: &[Call]) {
        let extent =
            |slot: &Slot| (slot.block.map_or(std::ptr::null_mut(), NonNull::as_ptr), slot.size);
        look_ahead(upcoming, &self.slots, extent);
    }

    /// The offset of a slot's block in the heap, and the bytes that it takes.
    pub fn locate(&self, slot: u32) -> Option<(u64, u64)> {
        let block = self.slots.get(slot as usize)?.block?;
        // SAFETY: a slot holds a live block of this heap.
        let info = unsafe { self.heap.block_info(block) }.ok()?;
        Some(((block.addr().get() - self.base) as u64, info.footprint as u64))
    }

    /// An error if a request has failed through the machine's fault, and not the heap's.
    pub fn ensure_not_starved(&self) -> Result<()> {
        ensure!(!self.starved.get(), "this machine is short of memory; replay on a larger one");
        Ok(())
    }

    pub fn heap(&self) -> &impl Heap {
        &self.heap
    }

    /// One of the heap's own sizes, in the bytes of the trace.
    #[inline(always)]
    pub fn unscaled(&self, bytes: usize) -> u64 {
        (if self.policy_only { bytes / POLICY_ONLY_SCALE } else { bytes }) as u64
    }

    pub fn largest_allocatable(&self) -> u64 {
        let header = if self.policy_only { self.heap.header_size() } else { 0 };
        match self.heap.largest_allocatable() {
            0 => 0,
            largest => self.unscaled(largest + header),
        }
    }
}
