//! Plays calls on the compacting heap, with a handle for each block.

use anyhow::Result;
use tracemalloc_heaps::{CompactingHeap, CompactingStats, CompactingVariant, Handle, Region};

use super::player::Design;
use super::region::Reservation;
use crate::replay::script::{Call, Kind, LockReason, Script, slot_entry};
use crate::words::bytes;

/// The compacting heap uses no more of its buffer.
pub const MAX_COMPACTING_HEAP: usize = u32::MAX as usize;

/// With more locked blocks, the spans between them are not worked out at every operation.
const MAX_SPANS: usize = 256;

#[derive(Clone, Copy, Default)]
struct Slot {
    handle: Option<Handle>,
    size: u64,
    /// A bit for each [`LockReason`] that holds.
    locks: u8,
    /// While it is locked: its index in `locked`, and how many allocations came before the lock.
    lock_index: u32,
    locked_after: u64,
    counted: bool,
}

pub struct Movable {
    // Declared before its memory, so that it is dropped first.
    heap: CompactingHeap<'static>,
    memory: Reservation,
    compacts: bool,
    honoured: LockReason,
    slots: Vec<Slot>,
    locked: Vec<u32>,
    /// The largest stretch without a locked block, if the locks have not changed since it was found.
    widest_span: Option<usize>,
    allocations: u64,
    ever_locked: u64,
    pub live: u64,
}

impl Movable {
    pub fn new(design: &Design, variant: CompactingVariant) -> Result<Movable> {
        let size = design.spec.limit().unwrap_or(usize::MAX).min(MAX_COMPACTING_HEAP);
        let memory = Reservation::new(Some(size), design)?;
        Ok(Movable {
            // SAFETY: only the heap gets the bytes, and it is dropped before them.
            heap: CompactingHeap::new(unsafe { memory.bytes() }, variant),
            memory,
            compacts: variant != CompactingVariant::Never,
            honoured: design.locks,
            slots: Vec::new(),
            locked: Vec::new(),
            widest_span: None,
            allocations: 0,
            ever_locked: 0,
            live: 0,
        })
    }

    /// Returns false if the heap has no room. Freeing or resizing a block lifts its locks.
    pub fn play(&mut self, call: &Call) -> bool {
        if matches!(call.kind, Kind::Lock | Kind::Unlock) {
            self.follow_lock(call);
        }
        if !call.kind.is_operation() {
            return true;
        }
        self.set_locks(call.slot, 0);
        self.allocations += u64::from(call.kind.allocates());
        let (slot, size) = (&mut self.slots[call.slot as usize], call.size as usize);
        let handle = match (call.kind, slot.handle) {
            (Kind::Free, handle) => {
                handle.map(|handle| self.heap.free(handle));
                None
            }
            // SAFETY: a fresh mapping is initialised, and no guard is ever taken.
            (_, None) => unsafe { self.heap.allocate_uninit(size, call.alignment()).ok() },
            (_, Some(handle)) => self.heap.reallocate(handle, size).ok().map(|()| handle),
        };
        let served = handle.is_some() || call.kind == Kind::Free;
        if served {
            self.live = self.live - slot.size + call.size;
            *slot = Slot { handle, size: call.size, ..Slot::default() };
        }
        served
    }

    fn follow_lock(&mut self, call: &Call) {
        let bits = match call.size {
            _ if self.honoured == LockReason::None => return,
            Call::EVERY_REASON => u8::MAX,
            reason if reason == self.honoured as u64 || reason == LockReason::Explicit as u64 => {
                1 << reason
            }
            _ => return,
        };
        let held = slot_entry(&mut self.slots, call.slot).locks;
        self.set_locks(call.slot, if call.kind == Kind::Lock { held | bits } else { held & !bits });
    }

    fn set_locks(&mut self, index: u32, locks: u8) {
        let slot = slot_entry(&mut self.slots, index);
        let Some(handle) = slot.handle else { return };
        if (std::mem::replace(&mut slot.locks, locks) != 0) == (locks != 0) {
            return;
        }
        self.widest_span = None;
        if locks != 0 {
            (slot.lock_index, slot.locked_after) = (self.locked.len() as u32, self.allocations);
            self.locked.push(index);
            _ = self.heap.lock_raw(handle);
            return;
        }
        if !slot.counted && self.allocations > slot.locked_after {
            slot.counted = true;
            self.ever_locked += 1;
        }
        // SAFETY: the lock has no guard, and its pointer was never kept.
        _ = unsafe { self.heap.unlock_raw(handle) };
        let lock_index = slot.lock_index;
        self.locked.swap_remove(lock_index as usize);
        if let Some(&moved) = self.locked.get(lock_index as usize) {
            self.slots[moved as usize].lock_index = lock_index;
        }
    }

    pub fn buffer_size(&self) -> u64 {
        self.memory.capacity() as u64
    }

    pub fn stats(&self) -> CompactingStats {
        self.heap.stats()
    }

    /// Of all blocks, those that were locked during an allocation.
    pub fn locked_share(&self) -> f64 {
        let still_locked = self.locked.iter().map(|&index| &self.slots[index as usize]);
        let uncounted =
            still_locked.filter(|slot| !slot.counted && self.allocations > slot.locked_after);
        (self.ever_locked + uncounted.count() as u64) as f64 / self.allocations.max(1) as f64
    }

    /// Assumes a compaction, if the variant compacts. With locked blocks, the result is an upper
    /// bound: all free bytes, or the widest span between locked blocks if that is less.
    pub fn largest_allocatable(&mut self) -> usize {
        if !self.compacts {
            return self.heap.largest_allocatable();
        }
        let span = self.widest_span.unwrap_or_else(|| self.find_widest_span());
        self.widest_span = Some(span);
        self.heap.largest_once_compacted().min(span.saturating_sub(CompactingHeap::HEADER_SIZE))
    }

    fn find_widest_span(&self) -> usize {
        if self.locked.len() > MAX_SPANS {
            return usize::MAX;
        }
        let handles = self.locked.iter().filter_map(|&index| self.slots[index as usize].handle);
        let mut blocks: Vec<(usize, usize)> = handles
            .filter_map(|handle| self.heap.locate(handle).ok())
            .map(|(at, info)| (at - CompactingHeap::HEADER_SIZE, at + info.usable))
            .chain([(0, 0), (self.stats().capacity, 0)])
            .collect();
        blocks.sort_unstable();
        blocks.windows(2).map(|pair| pair[1].0.saturating_sub(pair[0].1)).max().unwrap_or(0)
    }
}

/// Why no size would let the compacting heap complete the script, if an alignment is the cause.
pub fn impossible_alignment(script: &Script) -> Result<Option<String>> {
    let mut largest = 1;
    script.for_each(|call| largest = largest.max(call.alignment()))?;
    Ok((largest > CompactingHeap::MAX_ALIGN).then(|| {
        let [asked, most] = [largest, CompactingHeap::MAX_ALIGN].map(|it| bytes(it as u64));
        format!("a block is aligned to {asked}, and this heap aligns to {most} at most")
    }))
}
