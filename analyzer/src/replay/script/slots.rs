//! Tables that are indexed by a call's slot.

use super::Call;
use crate::processor::prefetch;

/// The entry of a table by slot, which grows to hold it.
#[inline(always)]
pub fn slot_entry<T: Default + Clone>(table: &mut Vec<T>, slot: u32) -> &mut T {
    if slot as usize >= table.len() {
        table.resize(slot as usize + 1, T::default());
    }
    &mut table[slot as usize]
}

/// Hands out slots for a script that is made from another.
#[derive(Default)]
pub struct SlotPool {
    pub unused: Vec<u32>,
    count: u32,
}

impl SlotPool {
    #[inline]
    pub fn take(&mut self) -> u32 {
        self.unused.pop().unwrap_or_else(|| {
            self.count += 1;
            self.count - 1
        })
    }
}

/// Brings the slots of later calls into the cache, and both ends of their blocks, which a program
/// would mostly have just used.
#[inline(always)]
pub fn look_ahead<T>(upcoming: &[Call], table: &[T], extent: impl Fn(&T) -> (*mut u8, u64)) {
    const DISTANCE: usize = 8;
    let Some([.., far]) = upcoming.first_chunk::<{ 2 * DISTANCE }>() else { return };
    prefetch(table.as_ptr().wrapping_add(far.slot as usize).cast());
    let near = &upcoming[DISTANCE];
    if let Some((block, size @ 1..)) = table.get(near.slot as usize).map(extent) {
        prefetch(block.wrapping_sub(1));
        prefetch(block.wrapping_add(size as usize + 16));
    }
}
