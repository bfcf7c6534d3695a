//! Verifying the invariants.

use super::CompactingStats;
use super::buffer::GRAIN;
use super::state::State;
use crate::heap::Corruption;

impl State {
    pub fn check(&self) -> Result<(), Corruption> {
        let mut seen = CompactingStats::default();
        let (mut at, mut listed) = (0, 0);
        while at < self.top {
            let block = self.buffer.block(at);
            Corruption::unless(block.len <= self.top - at - GRAIN, at, "impossible block size")?;
            if block.free {
                seen.free_bytes += block.size();
                seen.holes += 1;
                listed += usize::from(block.size() > GRAIN);
            } else {
                let pointed_at = self.table.target(block.index) == Some(at);
                Corruption::unless(pointed_at, at, "a block without its handle")?;
                let aligned = self.buffer.padding(at, block.align) == 0;
                Corruption::unless(aligned, at, "a misaligned block")?;
                seen.blocks += 1;
                seen.locked_blocks += usize::from(block.locked);
            }
            at = block.end();
        }
        let totals = |s: CompactingStats| (s.free_bytes, s.holes, s.blocks, s.locked_blocks);
        Corruption::unless(totals(seen) == totals(self.stats()), 0, "wrong totals")?;
        let are_listed = self.holes.are_listed(listed, self.top);
        Corruption::unless(are_listed, 0, "the lists and the holes differ")
    }
}
