//! Decodes blocks on worker threads, and folds each call's records into one event.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result};
use tracemalloc_trace::block::Instant;
use tracemalloc_trace::{Event, Op, Record, Unpacker};

use super::index::{Block, Contents};

/// Turns ticks into nanoseconds since the trace began.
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
    fn span(&self, ticks: u64) -> u64 {
        ((u128::from(ticks) * u128::from(self.nanos_per_tick)) >> 32) as u64
    }

    #[inline]
    fn time(&self, tick: u64) -> u64 {
        self.span(tick.saturating_sub(self.first_tick))
    }
}

/// The events of one block.
pub struct Decoded {
    /// The time of its first record, which orders the blocks. That record may be no event.
    pub start: u64,
    pub events: Vec<Event>,
    /// Whether any is an [`Op::ReallocFrom`]: the start of a realloc that took time, which is then
    /// the next event. Other threads may reuse its old block in between.
    pub has_slow_reallocs: bool,
}

pub struct Decoder {
    pub file: File,
    pub clock: Clock,
    pub last_tick: u64,
}

impl Decoder {
    pub fn records(
        &self,
        block: &Block,
        unpacker: &mut Unpacker,
        records: &mut Vec<Record>,
    ) -> Result<()> {
        match block.contents {
            Contents::FromRing(ref undrained) => records.clone_from(undrained),
            Contents::InFile(offset) => {
                let mut payload = vec![0; block.header.payload_len as usize];
                let mut unpack = || -> Result<()> {
                    self.file.read_exact_at(&mut payload, offset)?;
                    block.header.verify(&payload)?;
                    Ok(unpacker.unpack(&block.header, &payload, records)?)
                };
                unpack().with_context(|| format!("the block at byte {offset} is malformed"))?;
            }
        }
        Ok(())
    }

    fn fold(&self, records: &[Record]) -> Decoded {
        let start = records.first().map_or(0, |first| self.clock.time(first.time));
        let mut records =
            &records[..records.partition_point(|record| record.time <= self.last_tick)];
        let mut decoded =
            Decoded { start, events: Vec::with_capacity(records.len()), has_slow_reallocs: false };
        while !records.is_empty() {
            // Most calls are one record, and a loop for those alone is much faster.
            let plain_op =
                |record: &Record| Op::from_code(record.op).filter(|&op| op < Op::ReallocFrom);
            let (plain, rest) = records
                .split_at(records.iter().take_while(|record| plain_op(record).is_some()).count());
            decoded.events.extend(
                plain.iter().map(|record| self.event(plain_op(record).unwrap_or(Op::Free), record)),
            );
            records = self.fold_one_call(rest, &mut decoded);
        }
        decoded
    }

    #[inline(always)]
    fn event(&self, op: Op, record: &Record) -> Event {
        Event { time: self.clock.time(record.time), ..Event::from_record(op, record) }
    }

    /// Returns the records after the first event.
    fn fold_one_call<'a>(&self, records: &'a [Record], decoded: &mut Decoded) -> &'a [Record] {
        let (mut from, mut duration) = (None, 0);
        for (index, record) in records.iter().enumerate() {
            match Op::from_code(record.op) {
                None | Some(Op::Frame) => {}
                Some(Op::Duration) => {
                    duration = self.clock.span(record.address).min(u32::MAX.into()) as u32
                }
                Some(Op::ReallocFrom) => from = Some(self.event(Op::ReallocFrom, record)),
                Some(op) => {
                    let from = from.filter(|_| op == Op::Realloc);
                    let old_address = from.map_or(0, |from| from.address);
                    let event = Event { duration, old_address, ..self.event(op, record) };
                    if let Some(from) =
                        from.filter(|from| from.time < event.time && !event.failed())
                    {
                        decoded.has_slow_reallocs = true;
                        decoded.events.push(from);
                    }
                    decoded.events.push(event);
                    return &records[index + 1..];
                }
            }
        }
        &[]
    }

    /// Gives `consume` the blocks in order, while workers decode a few ahead.
    pub fn in_parallel<T>(
        &self,
        blocks: &[Block],
        consume: impl FnOnce(&mut dyn Iterator<Item = Result<Decoded>>) -> T,
    ) -> T {
        const MAX_WORKERS: usize = 3;
        const BLOCKS_AHEAD: usize = 3;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = (cores - 1).clamp(1, MAX_WORKERS);
        std::thread::scope(|scope| {
            let start_worker = |worker| {
                let (sender, receiver) = crossbeam_channel::bounded(BLOCKS_AHEAD);
                scope.spawn(move || {
                    let (mut unpacker, mut records) = (Unpacker::default(), Vec::new());
                    // A send fails when the consumer has stopped early.
                    blocks.iter().skip(worker).step_by(workers).try_for_each(|block| {
                        let unpacked = self.records(block, &mut unpacker, &mut records);
                        sender.send(unpacked.map(|()| self.fold(&records))).ok()
                    })
                });
                receiver
            };
            let receivers: Vec<_> = (0..workers).map(start_worker).collect();
            consume(
                &mut (0..blocks.len()).map_while(|index| receivers[index % workers].recv().ok()),
            )
        })
    }
}
