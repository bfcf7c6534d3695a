//! Compaction, in steps that each move at most one block and leave the heap valid.
//!
//! A pass pushes one hole up through the heap, swallowing the holes that it meets. At a locked
//! block the hole stays behind as a gap, and later blocks that fit jump into it.

use super::buffer::Block;
use super::state::State;

impl State {
    pub fn has_compaction_to_do(&self) -> bool {
        self.untidy || self.cursor.is_some()
    }

    pub fn begin_compaction(&mut self) {
        self.compactions += u64::from(self.has_compaction_to_do());
    }

    /// Does one step, and returns whether any is left.
    pub fn compaction_step(&mut self) -> bool {
        let at = self.cursor.unwrap_or_else(|| {
            if !core::mem::take(&mut self.untidy) {
                return self.top;
            }
            core::mem::replace(&mut self.first_hole, usize::MAX)
        });
        self.cursor = (at < self.top).then(|| self.advance(self.buffer.block(at)));
        self.has_compaction_to_do()
    }

    /// Works on the block at the cursor, and returns the new cursor.
    fn advance(&mut self, here: Block) -> usize {
        if !here.free {
            return if self.jump_into_gap(here, here.at) { here.at } else { here.end() };
        }
        // Everything from here on is about to change, and this pass will see to it.
        if self.first_hole >= here.at {
            self.first_hole = usize::MAX;
        }
        if here.end() == self.top {
            self.holes.remove(here);
            self.top = here.at;
            return self.top;
        }
        let next = self.buffer.block(here.end());
        if next.free {
            self.holes.remove(here);
            self.holes.remove(next);
            self.holes.add(here.at, next.end());
            return here.at;
        }
        let target = here.at + self.buffer.padding(here.at, next.align);
        // Taking the hole off its list uncovers the gaps behind it there.
        self.holes.remove(here);
        if self.jump_into_gap(next, here.at) {
            self.holes.add(here.at, here.end());
            return here.at;
        }
        let target = if next.locked { next.at } else { target };
        if target < next.at {
            self.move_block(next, target);
        }
        if target > here.at {
            self.holes.add(here.at, target);
            self.first_hole = self.first_hole.min(here.at);
        }
        self.holes.add(target + next.size(), next.end());
        target + next.size()
    }

    /// Moves a block into a gap below `bound`, if it is unlocked and one fits.
    fn jump_into_gap(&mut self, block: Block, bound: usize) -> bool {
        let may_jump = !block.locked && self.first_hole < bound;
        let Some(gap) = may_jump.then(|| self.holes.find_quickly(block, bound)).flatten() else {
            return false;
        };
        let target = self.holes.cut(gap, block);
        self.move_block(block, target);
        self.holes.add(block.at, block.end());
        true
    }

    fn move_block(&mut self, block: Block, to: usize) {
        debug_assert!(!block.free && !block.locked && to < block.at);
        self.buffer.copy_payload(block.at, to, block.len);
        self.buffer.set_block(Block { at: to, ..block });
        self.table.point(block.index, to);
        self.bytes_moved += block.size() as u64;
    }
}
