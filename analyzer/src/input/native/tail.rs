//! Follows a trace that is still being written, and reads only what is new.

use std::collections::HashMap;
use std::fs::File;
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tracemalloc_trace::block::{self, FILE_HEADER_LEN, Header, Instant};
use tracemalloc_trace::columns::Compact;
use tracemalloc_trace::note::Note;
use tracemalloc_trace::own_pool::Report;
use tracemalloc_trace::{Event, FRAME_LANE, Op, Record, Unpacker};

use super::censuses::{Found, Payload, Stored};
use super::decode::Clock;
use super::fold::Decoded;
use super::joined::{Joined, block_len, header_at};
use super::view::View;
use super::{Effort, Observer, Traced, monotonic_nanos, outside_header};
use super::{merge, notes, open_until, read_block, rings};
use crate::input::{Census, Censuses, Location, Metadata, OwnPool, Trace};

/// The records of this many blocks wait in memory at most, and then those of other threads.
const BLOCKS_AT_ONCE: usize = 64;

pub(crate) struct Tail {
    path: PathBuf,
    file: Joined,
    traced: Traced,
    observer: Observer,
    /// The offset of the first block that has not been read.
    offset: u64,
    /// The calls up to this tick were in the trace that [`Tail::open`] gave.
    opened_at: u64,
    instants: [Instant; 2],
    lanes: HashMap<u32, Lane>,
    /// What the file itself says. Its stack ids differ from the trace's, which adds a parent's.
    own: Metadata,
    stack_ids: HashMap<u32, u32>,
}

#[derive(Default)]
struct Lane {
    /// The number of the next record to expect.
    next: Option<u64>,
    waiting: Vec<Record>,
}

impl Tail {
    /// Also returns the trace as it stands. Fails unless its process is being recorded.
    pub fn open(path: &Path) -> Result<(Tail, Trace)> {
        let opened = || {
            let file = File::open(path)?;
            let traced = Traced::of(&file).filter(Traced::is_alive);
            let traced =
                traced.context("no running program is writing it; read it with `analyze frag`")?;
            let own =
                Metadata { process: super::index::read_process(&file)?, ..Metadata::default() };
            let in_rings = rings::read(path, &own.process).map_or(0, |rings| rings.horizon);
            let first =
                header_at(&file, FILE_HEADER_LEN as u64).context("it has no first block")?;
            let joined = Joined::open(file.try_clone()?, path)?;
            let opened_at = joined.headers().map(|it| it.1.horizon).fold(in_rings, u64::max);
            let trace = open_until(file, path, opened_at, None)?;
            let tail = Tail {
                path: path.into(),
                file: joined,
                traced,
                observer: Observer::default(),
                offset: FILE_HEADER_LEN as u64,
                opened_at,
                instants: [first.written; 2],
                lanes: HashMap::new(),
                own,
                stack_ids: HashMap::new(),
            };
            anyhow::Ok((tail, trace))
        };
        opened().with_context(|| format!("cannot follow {}", path.display()))
    }

    /// Takes a census, and passes on the events up to it that are new, and last the census's own.
    ///
    /// A pool's events come with that pool, and still need [`super::Regions`]. `meta` gains their
    /// stacks first. After an error, open the trace again.
    pub fn catch_up(
        &mut self,
        meta: &mut Metadata,
        mut sink: impl FnMut(Option<&OwnPool>, &[Event], &Metadata),
    ) -> Result<Census> {
        let now = monotonic_nanos();
        let payload = self.observer.look_at(&self.traced, Effort::FULL)?;
        // Read the rings first. A record that leaves them meanwhile is then found in the file.
        let rings = rings::read(&self.path, &self.own.process).context("its rings are gone")?;
        let (ours, named) = (self.file.inode()?, self.path.metadata()?);
        let len = self.file.len()?;
        ensure!(ours == named.ino() && len >= self.offset, "it has been replaced");

        let time = now.saturating_sub(self.instants[0].nanos);
        let (mut unpacker, mut horizon) = (Unpacker::default(), 0);
        for count in 1.. {
            let header = header_at(&self.file, self.offset);
            let Some(header) = header.filter(|it| self.offset + block_len(it) <= len) else {
                break;
            };
            self.read(header, &mut unpacker)?;
            horizon = horizon.max(header.horizon);
            if count % BLOCKS_AT_ONCE == 0 {
                self.pass_on(horizon, time, meta, &mut sink)?;
            }
        }
        self.note_instant(rings.instant);
        for ring in rings.rings {
            self.add(ring.lane, ring.sequence, ring.records)?;
        }
        self.pass_on(horizon.max(rings.horizon), time, meta, &mut sink)?;

        let header = outside_header(self.traced.trace_id, now);
        let found = vec![Found::new(header, &payload, Payload::InMemory(payload.clone()))?];
        let (clock, began) = (Clock::between(self.instants), self.instants[0].nanos);
        let stored = Stored::new(self.file.clone(), found, &clock, began, 0..=u64::MAX);
        let stored = stored.context("its census is out of time")?;
        for pool in meta.own_pools().map(Some).chain([None]) {
            sink(pool, &stored.marks(), meta);
        }
        stored.get(0)
    }

    fn note_instant(&mut self, instant: Instant) {
        if instant.ticks > self.instants[1].ticks {
            self.instants[1] = instant;
        }
    }

    fn read(&mut self, header: Header, unpacker: &mut Unpacker) -> Result<()> {
        let mut payload = Vec::new();
        let is_old = header.lane != FRAME_LANE && header.written.ticks <= self.opened_at;
        match header.kind {
            block::KIND_RECORDS if is_old => {
                let next = header.sequence.saturating_add(header.count.into());
                self.lanes.entry(header.lane).or_default().next = Some(next);
            }
            block::KIND_RECORDS => {
                read_block(&self.file, self.offset, &mut payload)?;
                let records = unpacker.unpack_compact(&header, &payload)?.records().collect();
                self.add(header.lane, header.sequence, records)?;
            }
            block::KIND_NOTE => {
                read_block(&self.file, self.offset, &mut payload)?;
                notes::apply(&Note::parse(&payload)?, &mut self.own);
            }
            _ => {}
        }
        self.note_instant(header.written);
        self.offset += block_len(&header);
        Ok(())
    }

    /// A record is seen first in its ring and later in the file, and counts once.
    fn add(&mut self, id: u32, sequence: u64, records: Vec<Record>) -> Result<()> {
        let lane = self.lanes.entry(id).or_default();
        let next = lane.next.unwrap_or(sequence);
        let seen = next.checked_sub(sequence).context("some of its records are missing")?;
        let new = &records[(seen as usize).min(records.len())..];
        lane.next = Some(next + new.len() as u64);
        if id != FRAME_LANE {
            lane.waiting.extend(new);
            lane.take_calls(|time| time <= self.opened_at);
            return Ok(());
        }
        for frame in new.iter().filter(|record| record.op == Op::Frame as u8) {
            self.own
                .stacks
                .push(frame.address as u32, Location { module: frame.pool, address: frame.size });
        }
        Ok(())
    }

    /// Up to the tick `horizon` and the nanosecond `time`.
    fn pass_on(
        &mut self,
        horizon: u64,
        time: u64,
        meta: &mut Metadata,
        sink: &mut impl FnMut(Option<&OwnPool>, &[Event], &Metadata),
    ) -> Result<()> {
        let (clock, mut lanes) = (Clock::between(self.instants), Vec::new());
        for lane in self.lanes.values_mut() {
            let mut records = lane.take_calls(|tick| tick <= horizon && clock.time(tick) <= time);
            let has_stack = |record: &&mut Record| {
                Op::from_code(record.op).is_some_and(|op| op.is_allocation() || op == Op::Mmap)
                    || record.op == Report::Alloc as u8
            };
            for record in records.iter_mut().filter(has_stack) {
                record.stack =
                    meta.stacks.adopt(&self.own.stacks, record.stack, &mut self.stack_ids);
            }
            lanes.push(records);
        }
        (meta.pools, meta.has) = (self.own.pools.clone(), self.own.has);
        meta.stacks.own_pools = self.own.stacks.own_pools.clone();
        for pool in meta.own_pools().map(Some).chain([None]) {
            let view = pool.map(View::of).unwrap_or_default();
            let decode = |lane: &Vec<_>| Decoded::new(Compact::of(lane), &clock, u64::MAX, view);
            let mut blocks: Vec<_> = lanes.iter().map(decode).collect();
            blocks.sort_by_key(|block| block.start);
            merge::merge(&mut blocks.into_iter().map(Ok), lanes.len(), &mut |batch, _| {
                sink(pool, batch, meta);
                ControlFlow::Continue(())
            })?;
        }
        Ok(())
    }
}

impl Lane {
    /// Takes the records whose ticks are `due`, but never only a part of a call's.
    fn take_calls(&mut self, due: impl Fn(u64) -> bool) -> Vec<Record> {
        let due = &self.waiting[..self.waiting.partition_point(|record| due(record.time))];
        let whole = due.iter().rposition(|record| record.op < Op::ReallocFrom as u8);
        self.waiting.drain(..whole.map_or(0, |last| last + 1)).collect()
    }
}
