//! Keeps the short-lived blocks at a much used address out of a sample.
//!
//! An allocator hands out the same few addresses again and again. If one lies on a picked page, it
//! could fill the trace. So once an address has been freed several times, its next block is held
//! back here. If the block is freed soon, neither call is recorded. If it is still live at the
//! next round of chores, it is recorded then, with the stack that it was allocated from.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use tracemalloc_trace::Record;

const SLOT_BITS: u32 = 8;
/// A slot's state is an address, shifted up by this many bits, and a stage. Stages up to `HOT`
/// count the frees of that address since the last chores. The two above it say that the slot holds
/// a block, or is being changed.
const STAGE_BITS: u32 = 8;
const HOT: u64 = 8;
const HOLDING: u64 = HOT + 1;
const BUSY: u64 = HOT + 2;

fn state(address: u64, stage: u64) -> u64 {
    address << STAGE_BITS | stage
}

fn stage_of(state: u64) -> u64 {
    state % (1 << STAGE_BITS)
}

/// No one ever waits for a slot: a call that finds it taken is recorded as usual.
#[derive(Default)]
pub(super) struct Slot {
    state: AtomicU64,
    /// The rest of the record. Only whoever made the slot `BUSY` touches them.
    sizes: AtomicU64,
    origin: AtomicU64,
}

pub(super) struct HotAddresses([Slot; 1 << SLOT_BITS]);

impl HotAddresses {
    pub fn new() -> HotAddresses {
        HotAddresses(std::array::from_fn(|_| Slot::default()))
    }

    fn slot(&self, address: u64) -> &Slot {
        &self.0[(address.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - SLOT_BITS)) as usize]
    }

    /// Returns true if it keeps the record, which must then not be written. Not for large blocks.
    pub fn hold_back(&self, record: &Record) -> bool {
        let (address, slot) = (record.address, self.slot(record.address));
        let is_taken = slot.change(state(address, HOT), state(address, BUSY));
        if is_taken {
            let Record { stack, pool, op, align_log2, .. } = *record;
            let small = u64::from(pool) << 16 | u64::from(op) << 8 | u64::from(align_log2);
            slot.sizes.store(u64::from(record.slack) << 32 | record.size, Relaxed);
            slot.origin.store(u64::from(stack) << 32 | small, Relaxed);
            slot.state.store(state(address, HOLDING), Release);
        }
        is_taken
    }

    /// Call it before a block is freed. Returns true if the block was held back, so that its free
    /// needs no record.
    pub fn forget(&self, address: u64) -> bool {
        let slot = self.slot(address);
        if slot.change(state(address, HOLDING), state(address, HOT)) {
            return true;
        }
        let now = slot.state.load(Acquire);
        // A hot address keeps its slot until the chores.
        if stage_of(now) < HOT {
            slot.change(
                now,
                if now >> STAGE_BITS == address { now + 1 } else { state(address, 1) },
            );
        }
        false
    }

    /// The slot of `address`, if it holds a block there.
    pub fn holding(&self, address: u64) -> Option<&Slot> {
        Some(self.slot(address)).filter(|slot| slot.state.load(Relaxed) == state(address, HOLDING))
    }

    pub fn slots(&self) -> &[Slot] {
        &self.0
    }
}

impl Slot {
    fn change(&self, from: u64, to: u64) -> bool {
        if self.state.load(Relaxed) != from {
            return false;
        }
        // With one thread, an atomic exchange is avoided, as it costs as much as the record that it
        // saves. A signal handler that allocates just here can at worst add one block to the
        // sample, or take one from it.
        if crate::glibc::is_single_threaded() {
            self.state.store(to, Relaxed);
            return true;
        }
        self.state.compare_exchange(from, to, Acquire, Relaxed).is_ok()
    }

    /// Empties the slot, and returns any block that it held, with the time to record it at.
    ///
    /// That time is read first, since from then on another thread may record the block's free.
    pub fn take(&self, stamp: impl FnOnce() -> u64) -> Option<(u64, Record)> {
        let now = self.state.load(Acquire);
        if stage_of(now) != HOLDING {
            if (1..=HOT).contains(&stage_of(now)) {
                self.change(now, 0);
            }
            return None;
        }
        let (time, address) = (stamp(), now >> STAGE_BITS);
        if !self.change(now, state(address, BUSY)) {
            return None;
        }
        let (sizes, origin) = (self.sizes.load(Relaxed), self.origin.load(Relaxed));
        self.state.store(0, Release);
        let record = Record {
            address,
            size: u64::from(sizes as u32),
            slack: (sizes >> 32) as u32,
            stack: (origin >> 32) as u32,
            pool: (origin >> 16) as u16,
            op: (origin >> 8) as u8,
            align_log2: origin as u8,
            ..Record::default()
        };
        Some((time, record))
    }
}
