//! Where the folded part of a trace ends.
//!
//! Each lane is cut between two of its calls. So a record that reaches the file late is still read
//! exactly once, whatever its time.

use std::collections::BTreeMap;

use anyhow::Result;
use tracemalloc_trace::block::{HEADER_LEN, Header, Instant, KIND_CENSUS};
use tracemalloc_trace::census::FROM_OUTSIDE;
use tracemalloc_trace::note::{Note, NoteWriter};
use tracemalloc_trace::{FRAME_LANE, Op, Unpacker};

use crate::input::Ending;
use crate::input::native::Opened;
use crate::input::native::index::{Block, Contents};
use crate::input::native::joined::block_len;

/// What a fold must leave.
#[derive(Clone, Copy)]
pub(crate) struct Keep {
    pub bytes: u64,
    /// Whether to leave the last census, as is needed once the process is gone and no other can be
    /// taken.
    pub last_census: bool,
}

#[derive(Clone, Copy, Default)]
pub(in crate::input::native) struct LaneCut {
    /// How many records were in the blocks that are gone, and how many are folded. The second is
    /// never less.
    pub gone: u64,
    pub folded: u64,
}

#[derive(Clone, Default)]
pub(in crate::input::native) struct Cut {
    /// The offset of the first block that stays, in the tracer's file.
    pub offset: u64,
    /// The calls up to here are folded. It is 0 if only a parent's blocks are.
    pub tick: u64,
    pub lanes: BTreeMap<u32, LaneCut>,
}

impl Cut {
    pub const TOPIC: &str = "folded";

    pub fn read(note: &Note) -> Cut {
        let numbers = |key| note.all(key).filter_map(|it| str::from_utf8(it).ok()?.parse().ok());
        let number = |key| note.number(key).unwrap_or(0);
        let lanes = numbers("lane").zip(numbers("gone")).zip(numbers("folded"));
        let lane = |((id, gone), folded): ((u64, u64), u64)| (id as u32, LaneCut { gone, folded });
        let is_sound = |(id, cut): &(u32, LaneCut)| *id != FRAME_LANE && cut.gone < 1 << 62;
        let lanes = lanes.map(lane).filter(is_sound).collect();
        Cut { offset: number("offset"), tick: number("tick"), lanes }
    }

    pub(super) fn write(&self, note: &mut NoteWriter) {
        note.number("offset", self.offset).number("tick", self.tick);
        for (&id, lane) in &self.lanes {
            note.number("lane", id.into()).number("gone", lane.gone).number("folded", lane.folded);
        }
    }

    /// Leaves in `blocks` only the records that come after it.
    pub fn keep_after(&self, blocks: &mut Vec<Block>) {
        for block in blocks.iter_mut() {
            block.wanted.start = self.records_before(block).max(block.wanted.start);
        }
        blocks.retain(|block| !block.wanted.is_empty());
    }

    pub(super) fn keep_before(&self, blocks: &mut Vec<Block>) {
        blocks.iter_mut().for_each(|block| block.wanted.end = self.records_before(block));
        blocks.retain(|block| !block.wanted.is_empty());
    }

    fn records_before(&self, Block { header, .. }: &Block) -> usize {
        let folded = self.lanes.get(&header.lane).map_or(0, |lane| lane.folded);
        folded.saturating_sub(header.sequence).min(header.count.into()) as usize
    }

    /// The next cut, which leaves at least `keep`, with its offset in the joined file and the
    /// instant at which that was reached. `None` if nothing more can be folded yet.
    pub(super) fn leaving(keep: Keep, opened: &Opened) -> Result<Option<(Cut, u64, Instant)>> {
        let Opened { decoder, index } = opened;
        let (clock, began) = (&decoder.clock, index.instants[0].nanos);
        let census_times = index.censuses.iter().map(|census| census.time(clock, began));
        let is_over = keep.last_census || index.meta.ending != Ending::Unfinished;
        let spared_from = census_times.max().filter(|_| is_over).unwrap_or(u64::MAX);
        // Censuses from outside are appended after the last event, whatever their time.
        let is_tracers = |it: &(u64, Header)| (it.1.kind, it.1.lane) != (KIND_CENSUS, FROM_OUTSIDE);
        let last =
            decoder.file.headers().take_while(|it| it.0 < index.end).filter(is_tracers).last();
        let end_of_events = last.map_or(0, |(offset, header)| offset + block_len(&header));
        let (file, mut instant, mut end) = (&decoder.file, Instant::default(), 0);
        for (offset, header) in file.headers() {
            let next = offset + block_len(&header);
            // Until the horizon has passed a block, some thread may hold back an earlier call.
            let stays = next + keep.bytes.max(1) > end_of_events
                || header.written.ticks > index.horizon
                || clock.time(header.written.ticks) >= spared_from;
            if stays && offset >= file.head_len() {
                break;
            }
            instant = std::cmp::max_by_key(instant, header.written, |instant| instant.ticks);
            end = next;
        }
        let mut cut = index.folded.as_ref().map(|it| it.cut.clone()).unwrap_or_default();
        if end <= file.head_len() || instant.ticks <= cut.tick {
            return Ok(None);
        }
        (cut.offset, cut.tick) = (end - file.head_len() + file.rest_start(), instant.ticks);

        let mut last_blocks = BTreeMap::new();
        for block in index.blocks.iter().filter(|block| block.header.first_time <= cut.tick) {
            let lane = cut.lanes.entry(block.header.lane).or_default();
            if matches!(block.contents, Contents::InFile(at) if at - (HEADER_LEN as u64) < end) {
                lane.gone = block.header.sequence + u64::from(block.header.count);
            }
            last_blocks.insert(block.header.lane, block);
        }
        let mut unpacker = Unpacker::default();
        for (id, block) in last_blocks {
            let records = decoder.records(block, &mut unpacker)?;
            let due = records.records().take_while(|record| record.time <= cut.tick);
            let ends_call = |op: u8| op < Op::ReallocFrom as u8 && op != Op::RemapFrom as u8;
            let whole = (1..).zip(due).filter(|(_, record)| ends_call(record.op)).last();
            let folded = block.header.sequence + whole.map_or(0, |(count, _)| count);
            let lane = cut.lanes.entry(id).or_default();
            lane.folded = lane.folded.max(lane.gone).max(folded);
        }
        Ok(Some((cut, end, instant)))
    }
}
