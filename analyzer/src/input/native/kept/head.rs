//! Writes a head: the file that stands for a trace's start.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io::Write;
use std::path::Path;

use anyhow::{Result, ensure};
use tracemalloc_trace::block::{self, FILE_HEADER_LEN, FOLDED_VERSION, Header, Instant};
use tracemalloc_trace::note::Note;
use tracemalloc_trace::{Event, FRAME_LANE, Record};

use super::state::{INHERITED_STACK, State, has_stack};
use super::{Cut, Keep, Output};
use crate::input::native::joined::{Joined, end_of_first_block};
use crate::input::native::{Opened, read_block};
use crate::input::{Past, Stacks, Trace};

const RECORDS_PER_BLOCK: usize = 1 << 14;
const STATE_COMPRESSION: i32 = 3;

/// What stands for the folded events of malloc, or of one of the program's own pools.
pub(crate) struct Remains<'a> {
    /// 0 for malloc.
    pub pool: u16,
    /// `None` if only a parent's blocks are folded.
    pub past: Option<Past>,
    /// The events that rebuild its blocks and mappings.
    pub survivors: Box<dyn Iterator<Item = Event> + 'a>,
}

/// The start of a trace, which is to become its head.
pub(crate) struct Fold {
    /// It ends at `until_ns`, but for the censuses and markers that other processes made later.
    pub trace: Trace,
    pub until_ns: u64,
    file: Joined,
    cut: Cut,
    /// Where the start ends in `file`, and when the tracer got there.
    end: u64,
    instant: Instant,
    /// The stacks from this id on are inherited.
    own_stacks: u32,
    lacks: Vec<String>,
}

impl Fold {
    /// All but `keep`. `None` if there is nothing to fold yet.
    pub fn leaving(keep: Keep, file: &File, path: &Path) -> Result<Option<Fold>> {
        let opened = Opened::read(file.try_clone()?, path, false)?;
        let Some((cut, end, instant)) = Cut::leaving(keep, &opened)? else { return Ok(None) };
        Fold::new(opened, path, cut, end, instant).map(Some)
    }

    /// Writes a head with only what a forked child inherited, which frees it of its parent's trace.
    /// Returns where the rest starts.
    pub fn write_inheritance(file: &File, path: &Path, out: &mut dyn Write) -> Result<u64> {
        let opened = Opened::read(file.try_clone()?, path, false)?;
        ensure!(opened.index.folded.is_none(), "it has just been folded; try again");
        let end = end_of_first_block(file)?;
        let cut = Cut { offset: end, ..Cut::default() };
        let fold = Fold::new(opened, path, cut, end, Instant::default())?;
        let remains = fold.for_each_pool(|trace| {
            let mut inherited = Vec::new();
            trace.for_each(|event| inherited.extend(has_stack(event.op).then_some(*event)))?;
            Ok(inherited.into_iter())
        })?;
        let remains = remains.into_iter();
        let remains =
            remains.map(|(pool, it)| Remains { pool, past: None, survivors: Box::new(it) });
        fold.write(remains, out).map(|()| end)
    }

    /// Reads malloc's events, and then those of each of the program's own pools.
    pub fn for_each_pool<T>(&self, read: impl Fn(&Trace) -> Result<T>) -> Result<Vec<(u16, T)>> {
        let pools = self.trace.meta.own_pools();
        let pools = pools.map(|pool| Ok((pool.id, read(&self.trace.of_pool(pool)?)?)));
        [read(&self.trace).map(|malloc| (0, malloc))].into_iter().chain(pools).collect()
    }

    fn new(mut opened: Opened, path: &Path, cut: Cut, end: u64, at: Instant) -> Result<Fold> {
        let Opened { decoder, index } = &mut opened;
        cut.keep_before(&mut index.blocks);
        let (file, until_ns) = (decoder.file.clone(), decoder.clock.time(cut.tick));
        let own_stacks = index.meta.stacks.id_limit();
        // From here on, only two things add a warning: unknown inherited blocks, and an earlier
        // fold.
        index.meta.warnings.clear();
        let mut trace = opened.into_trace(path, u64::MAX, 0)?;
        let mut lacks = std::mem::take(&mut trace.meta.warnings);
        lacks.truncate(lacks.len() - usize::from(trace.meta.past().is_some()));
        Ok(Fold { trace, until_ns, file, cut, end, instant: at, own_stacks, lacks })
    }

    /// The offset of the first block that stays, in the tracer's file.
    pub fn rest_start(&self) -> u64 {
        self.cut.offset
    }

    pub fn write<'a>(
        &self,
        all: impl Iterator<Item = Remains<'a>>,
        out: &mut dyn Write,
    ) -> Result<()> {
        let mut out = Output::start(out, FOLDED_VERSION)?;
        self.copy_lasting_blocks(&mut out)?;

        let (stacks, mut inherited) = (&self.trace.meta.stacks, Stacks::default());
        let mut ids = HashMap::new();
        let mut renumber = |id| match id < self.own_stacks {
            true => id,
            false => inherited.adopt(stacks, id, &mut ids) | INHERITED_STACK,
        };
        let mut pasts = BTreeMap::new();
        for Remains { pool, mut past, survivors } in all {
            past.iter_mut().for_each(|past| past.renumber_stacks(&mut renumber));
            pasts.extend(past.map(|past| (pool, past)));
            let mut time = 0;
            let mut records = survivors.map(|event| {
                time = event.time.max(time);
                let stack = if has_stack(event.op) { renumber(event.stack) } else { event.stack };
                Record { time, stack, ..event.to_record() }
            });
            let header =
                Header { kind: block::KIND_SURVIVORS, lane: pool.into(), ..Header::default() };
            loop {
                let records: Vec<Record> = records.by_ref().take(RECORDS_PER_BLOCK).collect();
                if records.is_empty() {
                    break;
                }
                out.records(header, &records)?;
            }
        }

        let state = serde_json::to_vec(&State::new(pasts, self.lacks.clone(), inherited))?;
        for piece in zstd::encode_all(&state[..], STATE_COMPRESSION)?.chunks(block::MAX_PAYLOAD) {
            out.block(Header { kind: block::KIND_PAST, ..Header::default() }, piece)?;
        }
        Ok(())
    }

    /// The notes, the stack frames, and a forked child's census at the fork.
    fn copy_lasting_blocks(&self, out: &mut Output) -> Result<()> {
        let mut wants_census = self.trace.meta.process.forked_from.is_some();
        let (mut payload, mut notes) = (Vec::new(), HashSet::new());
        for (offset, header) in self.file.headers().take_while(|it| it.0 < self.end) {
            let lasts = match header.kind {
                block::KIND_NOTE => true,
                block::KIND_RECORDS => header.lane == FRAME_LANE,
                block::KIND_CENSUS => std::mem::take(&mut wants_census),
                _ => false,
            };
            if !lasts {
                continue;
            }
            read_block(&self.file, offset, &mut payload)?;
            let is_needless = header.kind == block::KIND_NOTE
                && match Note::parse(&payload)?.topic {
                    b"marker" | b"warning" => !notes.insert(payload.clone()),
                    topic => topic == Cut::TOPIC.as_bytes(),
                };
            if !is_needless {
                out.block(header, &payload)?;
            }
            if offset == FILE_HEADER_LEN as u64 {
                let header =
                    Header { horizon: self.cut.tick, written: self.instant, ..Header::default() };
                out.note(header, Cut::TOPIC, |note| self.cut.write(note))?;
            }
        }
        Ok(())
    }
}
