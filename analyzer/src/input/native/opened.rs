//! A trace's files, indexed, before they become a stream of events.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};
use tracemalloc_trace::{Event, FRAME_LANE, Op, Unpacker};

use super::censuses::{self, Stored, Traced};
use super::decode::{Clock, Decoder};
use super::index::{self, Block, Index};
use super::joined::Joined;
use super::kept::Survivors;
use super::view::{Regions, View};
use super::{family, merge, outside_markers, rings};
use crate::input::setting::Setting;
use crate::input::{Ending, Location, OwnPool, Sink, Source, Stacks, Trace};
use crate::threads::at_once;

const MAX_FRAMES: u32 = 1 << 27;

#[derive(Clone)]
pub(super) struct Opened {
    pub decoder: Decoder,
    pub index: Index,
}

impl Opened {
    /// `steady` protects the reading from a fold at the same time. Only the process that folds can
    /// do without it.
    pub fn read(file: File, path: &Path, steady: bool) -> Result<Opened> {
        // Rings come first: what leaves them while we read is in the file by the time we index it.
        let process = index::read_process(&file)?;
        let pending = censuses::read_pending(path, &process);
        let rings = rings::read(path, &process);
        let file = match steady {
            true => Joined::open_steady(file, path, rings.as_ref().is_some_and(|it| it.is_kept))?,
            false => Joined::open(file, path)?,
        };
        let mut index = Index::scan(&file)?;
        index.finish(rings);
        index.censuses.extend(pending.into_iter().flatten());
        index.frames = index.blocks.extract_if(.., |it| it.header.lane == FRAME_LANE).collect();

        let clock = Clock::between(index.instants);
        let decoder = Decoder { file, clock, last_tick: index.horizon, view: View::default() };
        read_frames(&decoder, &index.frames, &mut index.meta.stacks)?;
        Ok(Opened { decoder, index })
    }

    pub fn showing(mut self, pool: Option<&OwnPool>) -> Opened {
        if let Some(pool) = pool {
            self.decoder.view = View::of(pool);
            self.index.meta.show_pool(pool);
        }
        self
    }

    /// Leaves out what happened after `last_tick`. `generation` counts the forks that led here.
    pub fn into_trace(self, path: &Path, last_tick: u64, generation: u32) -> Result<Trace> {
        let has_pools = generation == 0 && self.index.meta.own_pools().next().is_some();
        let pool_opener = has_pools.then(|| {
            let (opened, path) = (self.clone(), path.to_path_buf());
            let open = move |pool: &OwnPool| {
                opened.clone().showing(Some(pool)).into_trace(&path, last_tick, 0)
            };
            Arc::new(open) as _
        });
        let Opened { mut decoder, index } = self;
        let Index { mut meta, mut blocks, instants, horizon, censuses, folded, .. } = index;
        if last_tick != u64::MAX && horizon >= last_tick {
            meta.ending = Ending::Exit;
        }
        decoder.last_tick = horizon.min(last_tick);
        let folded_tick = folded.as_ref().map_or(0, |folded| folded.cut.tick);
        ensure!(folded_tick <= last_tick, "that time is folded in {}", path.display());

        let (clock, began) = (&decoder.clock, instants[0].nanos);
        // A census or a marker after the last call shows that the program was idle, unless calls
        // are missing.
        let is_whole = meta.complete() || meta.ending == Ending::Unfinished;
        let first_time = if folded_tick == 0 { 0 } else { clock.time(folded_tick) + 1 };
        let times = first_time..=if is_whole { u64::MAX } else { clock.time(horizon) };
        let censuses = Stored::new(decoder.file.clone(), censuses, clock, began, times.clone())
            .filter(|_| generation == 0);
        let mut marks = censuses.as_ref().map(Stored::marks).unwrap_or_default();
        if last_tick == u64::MAX {
            marks.extend(outside_markers::events(index.outside_markers, began, times, &mut meta));
            marks.sort_by_key(|mark| mark.time);
        }

        folded.iter().for_each(|folded| folded.cut.keep_after(&mut blocks));
        blocks.retain(|block| block.header.first_time <= decoder.last_tick);
        blocks.sort_by_key(|block| block.header.first_time);
        let survivors = folded.map(|it| it.pass_to(&mut meta, clock.time(folded_tick)));
        let survivors = survivors.transpose()?;
        let mut inherited = match survivors {
            Some(_) => Vec::new(),
            None => family::inherit(path, &mut meta, generation),
        };
        // Without a census, nothing says how much of a mapping the child has in RAM.
        inherited.retain(|event| event.op != Op::Mmap || censuses.is_some());
        let is_running = meta.ending == Ending::Unfinished && is_alive(path);
        meta.stacks.setting = Setting::of(&meta.process, path, is_running);
        let pool = meta.shown_pool().cloned();
        let censuses = censuses.filter(|_| pool.is_none());
        let native = Native { decoder, blocks, survivors, inherited, marks, pool };
        let mut trace = Trace::new(path, meta, native);
        (trace.censuses, trace.pool_opener) = (censuses.map(|it| Box::new(it) as _), pool_opener);
        Ok(trace)
    }
}

fn is_alive(trace: &Path) -> bool {
    let file = trace.is_file().then(|| File::open(trace).ok()).flatten();
    file.and_then(|file| Traced::of(&file)).is_some_and(|process| process.is_alive())
}

fn read_frames(decoder: &Decoder, blocks: &[Block], stacks: &mut Stacks) -> Result<()> {
    let (sender, decoded) = crossbeam_channel::bounded(16);
    let decode = move || {
        let mut unpacker = Unpacker::default();
        // A send fails once the receiver has met an error.
        blocks.iter().try_for_each(|block| sender.send(decoder.records(block, &mut unpacker)).ok())
    };
    let add = || {
        for frames in decoded {
            for record in frames?.records().filter(|record| record.op == Op::Frame as u8) {
                let location = Location { module: record.pool, address: record.size };
                stacks.push(record.address as u32, location);
            }
            ensure!(
                stacks.id_limit() <= MAX_FRAMES,
                "it holds more than {MAX_FRAMES} stack frames; record with fewer TRACEMALLOC_STACKS"
            );
        }
        Ok(())
    };
    at_once(decode, add).1
}

struct Native {
    decoder: Decoder,
    /// In order of their first records' times.
    blocks: Vec<Block>,
    survivors: Option<Survivors>,
    inherited: Vec<Event>,
    marks: Vec<Event>,
    pool: Option<OwnPool>,
}

impl Source for Native {
    fn read(&self, sink: &mut Sink) -> Result<()> {
        let Some(pool) = &self.pool else { return self.read_as_recorded(sink) };
        let (mut regions, mut completed) = (Regions::new(pool), Vec::new());
        self.read_as_recorded(&mut |batch, done| {
            regions.complete(batch, &mut completed);
            sink(&completed, done)
        })
    }
}

impl Native {
    fn read_as_recorded(&self, sink: &mut Sink) -> Result<()> {
        let start = match &self.survivors {
            Some(survivors) => survivors.read(&self.decoder, sink)?,
            None => sink(&self.inherited, 0.0),
        };
        if start.is_break() {
            return Ok(());
        }
        censuses::with_marks(&self.marks, sink, |sink| {
            self.decoder
                .in_parallel(&self.blocks, |decoded| merge::merge(decoded, self.blocks.len(), sink))
        })
    }
}
