//! Allocating, freeing and resizing.

use super::buffer::{Block, Buffer, GRAIN, MAX_ALIGN};
use super::handles::{Handle, HandleTable};
use super::holes::Holes;
use super::{CompactingStats, HandleError};
use crate::spec::CompactingVariant;

/// Blocks tile `0..top`, and `top <= table.bottom()`.
pub(super) struct State {
    pub buffer: Buffer,
    pub table: HandleTable,
    pub holes: Holes,
    pub top: usize,
    compacts_when_full: bool,
    /// The block at which an unfinished pass of compaction resumes.
    pub cursor: Option<usize>,
    /// A block boundary below which there is no hole, leaving aside those ahead of the cursor.
    pub first_hole: usize,
    /// Whether something has happened that another pass could make use of.
    pub untidy: bool,
    locked: usize,
    pub compactions: u64,
    pub bytes_moved: u64,
}

impl State {
    pub fn new(buffer: Buffer, variant: CompactingVariant) -> Self {
        Self {
            buffer,
            table: HandleTable::new(buffer, variant == CompactingVariant::SmallHandles),
            holes: Holes::new(buffer),
            top: 0,
            compacts_when_full: variant != CompactingVariant::Never,
            cursor: None,
            first_hole: usize::MAX,
            untidy: false,
            locked: 0,
            compactions: 0,
            bytes_moved: 0,
        }
    }

    pub fn block(&self, handle: Handle) -> Result<Block, HandleError> {
        self.table.resolve(handle).map(|at| self.buffer.block(at)).ok_or(HandleError::Stale)
    }

    pub fn unlocked_block(&self, handle: Handle) -> Result<Block, HandleError> {
        Some(self.block(handle)?).filter(|block| !block.locked).ok_or(HandleError::Locked)
    }

    pub fn set_locked(&mut self, block: Block, locked: bool) {
        self.buffer.set_block(Block { locked, ..block });
        self.locked = self.locked + usize::from(locked) - usize::from(block.locked);
        self.untidy |= !locked && self.holes.count > 0;
    }

    /// The whole grains between the blocks and the table, once that has grown by `table_growth`.
    fn room_on_top(&self, table_growth: usize) -> Option<usize> {
        Some((self.table.bottom() - self.top).checked_sub(table_growth)? / GRAIN * GRAIN)
    }

    /// The holes, and the room between the blocks and the table.
    fn all_free_bytes(&self) -> usize {
        self.holes.bytes + (self.table.bottom() - self.top)
    }

    fn leave_hole(&mut self, at: usize, end: usize) {
        if at < end {
            self.holes.add(at, end);
            self.first_hole = self.first_hole.min(at);
            self.untidy = true;
        }
    }

    fn find_room(&mut self, wanted: Block, table_growth: usize) -> Option<usize> {
        let padding = self.buffer.padding(self.top, wanted.align);
        if padding + wanted.size() > self.room_on_top(table_growth)? {
            return self.holes.find(wanted).map(|hole| self.holes.cut(hole, wanted));
        }
        let at = self.top + padding;
        self.leave_hole(self.top, at);
        self.top = at + wanted.size();
        Some(at)
    }

    /// Finds room, compacting first if the variant says so and that could help.
    fn make_room(&mut self, wanted: Block, table_growth: usize) -> Result<usize, HandleError> {
        let found = self.find_room(wanted, table_growth).or_else(|| {
            let could_fit = wanted.size() + table_growth <= self.all_free_bytes();
            (self.compacts_when_full && could_fit).then_some(())?;
            self.begin_compaction();
            while self.compaction_step() {}
            self.find_room(wanted, table_growth)
        });
        found.ok_or(HandleError::OutOfMemory)
    }

    pub fn allocate(&mut self, len: usize, align: usize) -> Result<(Handle, Block), HandleError> {
        if !align.is_power_of_two() || align > MAX_ALIGN {
            return Err(HandleError::BadAlignment);
        }
        let table_growth = self.table.growth_needed().filter(|_| len < self.buffer.capacity);
        let align = align.max(GRAIN);
        let mut block = Block { at: 0, len, index: 0, align, locked: false, free: false };
        block.at = self.make_room(block, table_growth.ok_or(HandleError::OutOfMemory)?)?;
        block.index = self.table.claim(self.top);
        self.buffer.set_block(block);
        Ok((self.table.point(block.index, block.at), block))
    }

    pub fn free(&mut self, block: Block) {
        debug_assert!(!block.free && !block.locked && block.end() <= self.top);
        self.table.release(block.index);
        self.leave_hole(block.at, block.end());
    }

    /// Returns the block as it is afterwards.
    pub fn resize(&mut self, handle: Handle, len: usize) -> Result<Block, HandleError> {
        let old = self.unlocked_block(handle)?;
        if len >= self.buffer.capacity {
            return Err(HandleError::OutOfMemory);
        }
        let mut new = Block { len, ..old };
        if new.size() <= old.size() {
            self.leave_hole(new.end(), old.end());
        } else if old.end() == self.top && new.size() <= self.table.bottom() - old.at {
            self.top = new.end();
            self.first_hole = if self.first_hole > old.at { usize::MAX } else { self.first_hole };
            self.cursor = self.cursor.map(|cursor| cursor.min(old.at));
        } else {
            new.at = self.make_room(new, 0)?;
            // Making room may have moved the block.
            let old = self.block(handle)?;
            self.buffer.copy_payload(old.at, new.at, old.len);
            self.table.point(new.index, new.at);
            self.leave_hole(old.at, old.end());
        }
        self.buffer.set_block(new);
        Ok(new)
    }

    pub fn largest_allocatable(&mut self) -> usize {
        let on_top = self.table.growth_needed().and_then(|growth| self.room_on_top(growth));
        on_top.map_or(0, |on_top| on_top.max(self.holes.largest()).saturating_sub(GRAIN))
    }

    pub fn largest_once_compacted(&self) -> usize {
        let growth = self.table.growth_needed().unwrap_or(usize::MAX);
        (self.all_free_bytes().saturating_sub(growth) / GRAIN * GRAIN).saturating_sub(GRAIN)
    }

    pub fn stats(&self) -> CompactingStats {
        CompactingStats {
            capacity: self.buffer.capacity,
            size: self.top + (self.buffer.capacity - self.table.bottom()),
            free_bytes: self.holes.bytes,
            holes: self.holes.count,
            blocks: self.table.in_use(),
            locked_blocks: self.locked,
            compactions: self.compactions,
            bytes_moved: self.bytes_moved,
        }
    }
}
