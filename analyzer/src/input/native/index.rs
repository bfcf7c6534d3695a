//! Finds and checks a file's blocks, and decides how much of it can be trusted.

use std::collections::HashMap;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use anyhow::{Result, anyhow, bail};
use tracemalloc_trace::block::{
    self, FILE_HEADER_LEN, FOLDED_VERSION, HEADER_LEN, Header, Instant, VERSION,
};
use tracemalloc_trace::control::MARKER_TOPIC;
use tracemalloc_trace::note::Note;
use tracemalloc_trace::{Damage, Record};

use super::censuses::{Found, Payload};
use super::joined::Joined;
use super::kept::{Cut, Folded};
use super::outside_markers::OutsideMarkers;
use super::rings::Rings;
use super::{notes, warn};
use crate::input::{Ending, Metadata, Process, lossy};

#[derive(Clone)]
pub struct Block {
    pub header: Header,
    pub contents: Contents,
    /// Which of its records to read. A fold may have taken some.
    pub wanted: Range<usize>,
}

impl Block {
    fn new(header: Header, contents: Contents) -> Block {
        Block { header, contents, wanted: 0..header.count as usize }
    }
}

#[derive(Clone)]
pub enum Contents {
    /// The offset of the payload.
    InFile(u64),
    FromRing(Vec<Record>),
}

const CUT: Damage = Damage("the file ends inside a block");

/// Reads the block at `offset`, leaving its payload in `payload`.
pub fn read_block(
    file: &impl FileExt,
    offset: u64,
    payload: &mut Vec<u8>,
) -> Result<Header, Damage> {
    let damage = |error: std::io::Error| match error.kind() {
        std::io::ErrorKind::UnexpectedEof => CUT,
        _ => Damage("the disk cannot read a block"),
    };
    let mut bytes = [0; HEADER_LEN];
    file.read_exact_at(&mut bytes, offset).map_err(damage)?;
    let header = Header::parse(&bytes)?;
    payload.resize(header.payload_len as usize, 0);
    file.read_exact_at(payload, offset + HEADER_LEN as u64).map_err(damage)?;
    header.verify(payload)?;
    Ok(header)
}

/// Checks the file's header and reads its first block, without which nothing can be understood.
pub fn read_process(file: &impl FileExt) -> Result<Process> {
    let mut start = [0; FILE_HEADER_LEN];
    match file.read_exact_at(&mut start, 0).ok().and_then(|()| block::file_version(&start)) {
        Some(VERSION | FOLDED_VERSION) => {}
        Some(0) | None => {
            bail!("its first {FILE_HEADER_LEN} bytes are cut or damaged; record it again")
        }
        Some(newer) => bail!(
            "it has format version {newer}, newer than version {FOLDED_VERSION} which this analyze reads; upgrade tracemalloc"
        ),
    }
    let mut payload = Vec::new();
    let note = read_block(file, FILE_HEADER_LEN as u64, &mut payload)
        .and_then(|_| Note::parse(&payload))
        .map_err(|damage| anyhow!("at byte {FILE_HEADER_LEN}, {damage}, and nothing can be read without that block; record it again"))?;
    if note.topic != b"process" {
        bail!("the block at byte {FILE_HEADER_LEN} does not describe a process; record it again");
    }
    Ok(notes::process(&note))
}

#[derive(Clone, Default)]
pub struct Index {
    pub meta: Metadata,
    pub blocks: Vec<Block>,
    /// The blocks of stack frames, once they have been taken out of `blocks`.
    pub frames: Vec<Block>,
    pub(super) censuses: Vec<Found>,
    pub(super) folded: Option<Folded>,
    pub(super) outside_markers: OutsideMarkers,
    /// Where the last sound block ends.
    pub end: u64,
    /// The first and the last readings of both clocks.
    pub instants: [Instant; 2],
    /// Events up to this tick can be trusted.
    pub horizon: u64,
    /// How many records of each lane the blocks hold.
    lanes: HashMap<u32, u64>,
    ending: Option<Ending>,
    damage: Option<(u64, Damage)>,
}

impl Index {
    /// Takes in the blocks up to the first that is damaged.
    pub fn scan(file: &Joined) -> Result<Index> {
        let (mut index, mut payload) = (Index::default(), Vec::new());
        let (mut offset, len) = (FILE_HEADER_LEN as u64, file.len()?);
        while offset < len {
            let added = read_block(file, offset, &mut payload)
                .and_then(|header| index.add(header, offset, &payload));
            if let Err(damage) = added {
                index.damage = Some((offset, damage));
                break;
            }
            offset += (HEADER_LEN + payload.len()) as u64;
        }
        index.end = offset;
        Ok(index)
    }

    fn add(&mut self, header: Header, offset: u64, payload: &[u8]) -> Result<(), Damage> {
        let in_file = Block::new(header, Contents::InFile(offset + HEADER_LEN as u64));
        match header.kind {
            block::KIND_RECORDS => {
                let next = self.lanes.entry(header.lane).or_default();
                if header.sequence > *next {
                    // Blocks since the lost one have vouched for records that are not here.
                    let last = self.blocks.iter().rfind(|block| block.header.lane == header.lane);
                    self.horizon = self.horizon.min(last.map_or(0, |last| last.header.first_time));
                }
                if header.sequence != *next {
                    return Err(Damage("a block is missing or out of place"));
                }
                *next += u64::from(header.count);
                self.blocks.push(in_file);
            }
            block::KIND_SURVIVORS => self.folded.get_or_insert_default().survivors.push(in_file),
            block::KIND_PAST => self.folded.get_or_insert_default().state.extend(payload),
            block::KIND_NOTE => match Note::parse(payload)? {
                note if note.topic == b"end" => self.ending = Some(notes::ending(&note)),
                note if note.topic == Cut::TOPIC.as_bytes() => {
                    let cut = Cut::read(&note);
                    self.lanes.extend(cut.lanes.iter().map(|(&id, lane)| (id, lane.gone)));
                    self.folded.get_or_insert_default().cut = cut;
                }
                note if note.topic == MARKER_TOPIC.as_bytes() => {
                    let name = note.text("name").map(lossy);
                    self.outside_markers.extend(note.number("nanos").zip(name));
                }
                note => notes::apply(&note, &mut self.meta),
            },
            block::KIND_CENSUS => {
                self.censuses.push(Found::new(header, payload, Payload::InFile(None, offset))?)
            }
            _ => {}
        }
        if offset == FILE_HEADER_LEN as u64 {
            self.instants = [header.written; 2];
        }
        self.note_instant(header.written);
        self.horizon = self.horizon.max(header.horizon);
        Ok(())
    }

    fn note_instant(&mut self, instant: Instant) {
        if instant.ticks > self.instants[1].ticks {
            self.instants[1] = instant;
        }
    }

    /// A thread that is writing a block when its process dies leaves it cut, and loses nothing.
    pub fn is_intact(&self) -> bool {
        self.damage.is_none_or(|(_, damage)| damage == CUT)
    }

    /// Settles the ending and the horizon, with what the rings hold if the file has no end.
    pub fn finish(&mut self, rings: Option<Rings>) {
        let intact = self.is_intact();
        self.meta.ending = match self.ending.take() {
            Some(Ending::Stopped(cause)) => {
                warn(
                    &mut self.meta,
                    format!(
                        "recording stopped early ({cause}); the results cover the run up to then"
                    ),
                );
                Ending::Stopped(cause)
            }
            Some(Ending::Unfinished) => {
                let warning = "this copy was saved while the program ran; the results cover the run up to then";
                warn(&mut self.meta, warning);
                Ending::Unfinished
            }
            Some(ending) if intact => {
                self.horizon = u64::MAX;
                ending
            }
            _ if intact && rings.is_some_and(|rings| self.recover(rings)) => {
                let pid = self.meta.process.pid;
                warn(
                    &mut self.meta,
                    format!(
                        "process {pid} has not exited: it is still running, was killed, crashed, or became an untraced program; the results cover every call that it completed"
                    ),
                );
                Ending::Unfinished
            }
            _ => {
                let cause = match self.damage {
                    Some((offset, damage)) => format!("at byte {offset}, {damage}"),
                    None => format!(
                        "the trace has no end, and no {} beside it holds the rest",
                        self.meta.process.rings
                    ),
                };
                warn(
                    &mut self.meta,
                    format!("{cause}; the results cover only the part of the run before that"),
                );
                Ending::Cut
            }
        };
    }

    /// Adds the rings' records, unless some lie between the file's last and the rings' first.
    fn recover(&mut self, rings: Rings) -> bool {
        let (mut lanes, mut recovered) = (self.lanes.clone(), Vec::new());
        for mut ring in rings.rings {
            let next = lanes.entry(ring.lane).or_default();
            let Some(in_file) = next.checked_sub(ring.sequence) else { return false };
            let records = ring.records.split_off((in_file as usize).min(ring.records.len()));
            let (sequence, count) = (*next, records.len() as u32);
            *next += u64::from(count);
            if let Some(first) = records.first() {
                let header = Header {
                    lane: ring.lane,
                    sequence,
                    count,
                    first_time: first.time,
                    ..Header::default()
                };
                recovered.push(Block::new(header, Contents::FromRing(records)));
            }
        }
        self.blocks.append(&mut recovered);
        self.outside_markers.extend(rings.markers);
        self.note_instant(rings.instant);
        self.horizon = self.horizon.max(rings.horizon);
        true
    }
}
