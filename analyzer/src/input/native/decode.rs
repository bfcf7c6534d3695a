//! Reads and decodes blocks on worker threads.

use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use tracemalloc_trace::Unpacker;
use tracemalloc_trace::block::Instant;
use tracemalloc_trace::columns::Compact;

use super::fold::Decoded;
use super::index::{Block, Contents};
use super::joined::Joined;
use super::view::View;

/// Turns ticks into nanoseconds since the trace began.
#[derive(Clone)]
pub struct Clock {
    first_tick: u64,
    /// With 32 bits of fraction.
    nanos_per_tick: u64,
}

impl Clock {
    pub fn between([first, last]: [Instant; 2]) -> Clock {
        let nanos = u128::from(last.nanos.saturating_sub(first.nanos)) << 32;
        let rate = nanos.checked_div(last.ticks.saturating_sub(first.ticks).into());
        // A rate of 0 would erase the order between lanes.
        let nanos_per_tick = rate.and_then(|rate| rate.try_into().ok()).filter(|&rate| rate > 0);
        Clock { first_tick: first.ticks, nanos_per_tick: nanos_per_tick.unwrap_or(1 << 32) }
    }

    #[inline]
    pub fn span(&self, ticks: u64) -> u64 {
        ((u128::from(ticks) * u128::from(self.nanos_per_tick)) >> 32) as u64
    }

    #[inline]
    pub fn time(&self, tick: u64) -> u64 {
        self.span(tick.saturating_sub(self.first_tick))
    }
}

#[derive(Clone)]
pub struct Decoder {
    pub(super) view: View,
    pub file: Joined,
    pub clock: Clock,
    pub last_tick: u64,
}

impl Decoder {
    pub fn records(&self, block: &Block, unpacker: &mut Unpacker) -> Result<Compact> {
        let offset = match block.contents {
            Contents::FromRing(ref undrained) => return Ok(Compact::of(undrained)),
            Contents::InFile(offset) => offset,
        };
        let mut payload = vec![0; block.header.payload_len as usize];
        let mut unpack = || -> Result<Compact> {
            self.file.read_exact_at(&mut payload, offset)?;
            block.header.verify(&payload)?;
            Ok(unpacker.unpack_compact(&block.header, &payload)?)
        };
        unpack().with_context(|| format!("the block at byte {offset} is malformed"))
    }

    /// Gives `consume` the blocks in order, while workers decode a few ahead.
    pub fn in_parallel<T>(
        &self,
        blocks: &[Block],
        consume: impl FnOnce(&mut dyn Iterator<Item = Result<Decoded>>) -> T,
    ) -> T {
        const MAX_WORKERS: usize = 3;
        /// Waking a worker for every block would be slow, above all in a virtual machine.
        const BLOCKS_AT_ONCE: usize = 8;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = (cores - 1).clamp(1, MAX_WORKERS);
        let groups = || blocks.chunks(BLOCKS_AT_ONCE);
        std::thread::scope(|scope| {
            let start_worker = |worker| {
                let (sender, receiver) = crossbeam_channel::bounded::<Vec<_>>(1);
                scope.spawn(move || {
                    let mut unpacker = Unpacker::default();
                    let mut decode = |block: &Block| {
                        let mut records = self.records(block, &mut unpacker)?;
                        records.entries.truncate(block.wanted.end);
                        records.entries.drain(..block.wanted.start.min(records.entries.len()));
                        Ok(Decoded::new(records, &self.clock, self.last_tick, self.view))
                    };
                    // A send fails when the consumer has stopped early.
                    let mut ours = groups().skip(worker).step_by(workers);
                    ours.try_for_each(|group| {
                        sender.send(group.iter().map(&mut decode).collect()).ok()
                    })
                });
                receiver
            };
            let receivers: Vec<_> = (0..workers).map(start_worker).collect();
            let turns = receivers.iter().cycle().take(groups().len());
            consume(&mut turns.map_while(|receiver| receiver.recv().ok()).flatten())
        })
    }
}
