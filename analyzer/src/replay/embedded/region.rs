//! Address space for an embedded heap. Only the pages that the heap writes to become resident.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::rc::Rc;

use anyhow::{Context, Result};
use memmap2::{MmapOptions, MmapRaw};
use tracemalloc_heaps::Region;

use super::player::Design;
use crate::replay::machine::available_memory;

/// No embedded heap can be larger.
pub const MAX_HEAP: usize = 1 << 40;

/// Aligned requests land alike in every replay, up to this alignment.
const BASE_ALIGNMENT: usize = 1 << 24;

/// The machine's memory is looked at each time the heap has grown by this much.
const CHECK_STEP: usize = 128 << 20;

pub struct Reservation {
    mapping: MmapRaw,
    capacity: usize,
    checked_up_to: usize,
    spare_memory: u64,
    /// Set once growth has been refused because the machine is short of memory. The heap cannot
    /// tell that from being full, so its owner checks this flag.
    pub starved: Rc<Cell<bool>>,
}

impl Reservation {
    /// Takes `limit` bytes, or for an unbounded heap as many as can be had.
    pub fn new(limit: Option<usize>, design: &Design) -> Result<Reservation> {
        let mut capacity = limit.unwrap_or(MAX_HEAP).min(MAX_HEAP);
        let mapping = loop {
            match MmapOptions::new().len(capacity + BASE_ALIGNMENT).no_reserve_swap().map_anon() {
                Err(_) if limit.is_none() && capacity > BASE_ALIGNMENT => capacity /= 2,
                mapped => break mapped.context("cannot reserve address space for the heap")?,
            }
        };
        let reservation = Reservation {
            mapping: mapping.into(),
            capacity,
            checked_up_to: CHECK_STEP,
            spare_memory: design.spare_memory,
            starved: Rc::default(),
        };
        if design.resident {
            // SAFETY: nothing else has the bytes yet, and the slice ends here.
            unsafe { reservation.bytes() }.fill(MaybeUninit::new(0));
        }
        Ok(reservation)
    }

    /// # Safety
    ///
    /// The slice must be the only way to the bytes, and must not outlive the reservation.
    pub unsafe fn bytes<'a>(&self) -> &'a mut [MaybeUninit<u8>] {
        // SAFETY: the range is inside the mapping, and the caller answers for the rest.
        unsafe { std::slice::from_raw_parts_mut(self.base().as_ptr().cast(), self.capacity) }
    }
}

// SAFETY: the mapping is private, never moves, and is writable from the aligned base to the capacity.
unsafe impl Region for Reservation {
    fn base(&self) -> NonNull<u8> {
        let base = self.mapping.as_mut_ptr().map_addr(|at| at.next_multiple_of(BASE_ALIGNMENT));
        NonNull::new(base).expect("a mapping is never at address 0")
    }

    fn capacity(&self) -> usize {
        self.capacity
    }

    fn grow(&mut self, new_top: usize) -> bool {
        if new_top > self.checked_up_to {
            if self.starved.get() || available_memory() < self.spare_memory {
                self.starved.set(true);
                return false;
            }
            self.checked_up_to = new_top + CHECK_STEP;
        }
        true
    }

    fn shrink(&mut self, _new_top: usize) {}
}
