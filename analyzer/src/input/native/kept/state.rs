//! Reads what stands for the folded events: the survivors, and the sums and history.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Read;
use std::ops::ControlFlow;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tracemalloc_trace::{Event, Op, Unpacker};

use super::Cut;
use crate::input::native::decode::Decoder;
use crate::input::native::index::Block;
use crate::input::{Ending, Location, Metadata, Module, Past, Sink, SourceFrame, Stacks};
use crate::words::{count, duration};

/// Set in the id of a stack that came from an ancestor, since the process's own ids keep growing.
pub(super) const INHERITED_STACK: u32 = 1 << 31;
const MAX_STATE_BYTES: u64 = 256 << 20;

#[derive(Serialize, Deserialize)]
pub(super) struct State {
    /// `None` if only a parent's blocks are folded.
    pub past: Option<Past>,
    /// Why the blocks that the process inherited are unknown, if they are.
    pub lacks: Vec<String>,
    /// The inherited stacks: the caller, module and address of each frame.
    pub frames: Vec<(u32, u16, u64)>,
    pub modules: Vec<StoredModule>,
    /// The names of the inherited Python frames.
    #[serde(default)]
    pub names: Vec<StoredName>,
    /// Like `past`, for each of the program's own pools by its id.
    #[serde(default)]
    pub pools: BTreeMap<u16, Past>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct StoredModule {
    id: u16,
    path: Vec<u8>,
    build_id: Vec<u8>,
    bias: u64,
    file_stamp: Option<(u64, u64)>,
}

/// A module, an address, and the function, file and line there.
pub(super) type StoredName = (u16, u64, Option<String>, Option<String>, Option<u32>);

impl State {
    /// `pasts` are by the id of their pool, and 0 is malloc.
    pub fn new(mut pasts: BTreeMap<u16, Past>, lacks: Vec<String>, inherited: Stacks) -> State {
        let frames =
            inherited.definitions().map(|(at, caller)| (caller, at.module, at.address)).collect();
        let stored = |(id, Module { path, build_id, bias, file_stamp })| {
            let path = path.as_os_str().as_bytes().into();
            StoredModule { id, path, build_id, bias, file_stamp }
        };
        let names = inherited.names.into_iter().flat_map(|(at, frames)| {
            frames.into_iter().map(move |it| (at.module, at.address, it.function, it.file, it.line))
        });
        let modules = inherited.modules.into_iter().map(stored).collect();
        State {
            past: pasts.remove(&0),
            lacks,
            frames,
            modules,
            names: names.collect(),
            pools: pasts,
        }
    }

    fn parse(stored: &[u8]) -> Result<State> {
        let mut json = Vec::new();
        zstd::Decoder::new(stored)?.take(MAX_STATE_BYTES).read_to_end(&mut json)?;
        let state: State = serde_json::from_slice(&json)?;
        let mut pasts = state.past.iter().chain(state.pools.values());
        ensure!(pasts.all(Past::is_plausible), "a count is too large");
        Ok(state)
    }
}

/// The parts of a head, as they are found.
#[derive(Clone, Default)]
pub(in crate::input::native) struct Folded {
    pub cut: Cut,
    pub survivors: Vec<Block>,
    /// It comes last, so that a head which has it is whole.
    pub state: Vec<u8>,
}

/// The events that a folded trace starts with. They are decoded at each reading, to save memory.
pub(in crate::input::native) struct Survivors {
    blocks: Vec<Block>,
    renumber: Box<dyn Fn(u32) -> u32 + Send + Sync>,
    until_ns: u64,
}

impl Folded {
    pub fn pass_to(mut self, meta: &mut Metadata, until_ns: u64) -> Result<Survivors> {
        let State { past, lacks, frames, modules, names, mut pools } = State::parse(&self.state)
            .context("its folded start is cut or damaged, and nothing can be read without it")?;
        let pool = meta.shown_pool().map_or(0, |pool| pool.id);
        let past = if pool == 0 { past } else { pools.remove(&pool) };
        self.survivors.retain(|block| block.header.lane == u32::from(pool));
        let mut stacks = Stacks::default();
        for (module, address, function, file, line) in names {
            let frames = stacks.names.entry(Location { module, address }).or_default();
            frames.push(SourceFrame { function, file, line });
        }
        for (caller, module, address) in frames {
            stacks.push(caller, Location { module, address });
        }
        for StoredModule { id, path, build_id, bias, file_stamp } in modules {
            let path = OsString::from_vec(path).into();
            stacks.modules.insert(id, Module { path, build_id, bias, file_stamp });
        }
        let inherited = meta.stacks.absorb(stacks);
        let renumber = move |id| match id & INHERITED_STACK {
            0 => id,
            _ => inherited(id & !INHERITED_STACK),
        };
        if !lacks.is_empty() && meta.complete() {
            meta.ending = Ending::Cut;
        }
        meta.warnings.extend(lacks);
        if let Some(mut past) = past {
            past.renumber_stacks(&renumber);
            past.end_at(until_ns);
            // A sample has only some of the calls.
            let calls = meta.sample().is_none().then(|| format!(" ({} calls)", count(past.calls)));
            meta.warnings.push(format!(
                "its first {}{} are folded; the live blocks, growth, the timeline, and the totals and peaks cover the whole run, and every other figure and moment only the time since",
                duration(until_ns),
                calls.unwrap_or_default()
            ));
            meta.stacks.past = Some(Arc::new(past));
        }
        Ok(Survivors { blocks: self.survivors, renumber: Box::new(renumber), until_ns })
    }
}

impl Survivors {
    pub fn read(&self, decoder: &Decoder, sink: &mut Sink) -> Result<ControlFlow<()>> {
        let mut unpacker = Unpacker::default();
        for block in &self.blocks {
            let records = decoder.records(block, &mut unpacker)?;
            let known = records.records().filter_map(|record| {
                let op = Op::from_code(record.op).filter(|&op| op < Op::ReallocFrom)?;
                let event = Event::from_record(op, &record);
                let stack = if has_stack(op) { (self.renumber)(event.stack) } else { event.stack };
                Some(Event { stack, time: event.time.min(self.until_ns), ..event })
            });
            if sink(&known.collect::<Vec<_>>(), 0.0).is_break() {
                return Ok(ControlFlow::Break(()));
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}

pub(super) fn has_stack(op: Op) -> bool {
    matches!(op, Op::Inherited | Op::Mmap)
}
