//! The call stacks of a trace, as addresses in modules.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;

use tracemalloc_trace::{FIRST_FRAME, STACK_CUT, STACK_ROOT, STACK_TRUNCATED, Sample};

/// A return address. The call itself is one byte before.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Location {
    /// 0 for code outside any module.
    pub module: u16,
    /// The address as the ELF file has it: the runtime address less the module's load bias.
    pub address: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Module {
    pub path: PathBuf,
    pub build_id: Vec<u8>,
    pub bias: u64,
    /// The file's size and time of last change in seconds, to tell a rebuild without a build id.
    pub file_stamp: Option<(u64, u64)>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct SourceFrame {
    pub function: Option<String>,
    pub file: Option<String>,
    pub line: Option<u32>,
}

/// Why a stack has no further frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StackEnd {
    Root,
    /// The unwinder could not go on.
    Cut,
    /// The depth limit was reached.
    Truncated,
}

#[derive(Debug, Clone, Copy)]
struct Frame {
    address: u64,
    /// Always less than the frame's own id, so every walk ends.
    caller: u32,
    module: u16,
}

/// A tree of frames. A stack's id is that of its innermost frame.
#[derive(Debug, Clone, Default)]
pub struct Stacks {
    frames: Vec<Frame>,
    pub modules: BTreeMap<u16, Module>,
    /// Names that the trace itself holds: for each location, inlined frames first.
    pub names: HashMap<Location, Vec<SourceFrame>>,
    /// It belongs in the metadata, whose released form can gain no field.
    pub(super) past: Option<std::sync::Arc<super::Past>>,
    /// See [`super::Metadata::sample`]. That struct is released, and can gain no field.
    pub(super) sample: Option<Sample>,
}

impl Stacks {
    /// One more than the largest id. An event may still hold a larger one, which has no frames.
    pub fn id_limit(&self) -> u32 {
        FIRST_FRAME + self.frames.len() as u32
    }

    pub fn push(&mut self, caller: u32, Location { module, address }: Location) -> u32 {
        let id = self.id_limit();
        self.frames.push(Frame {
            address,
            caller: if caller < id { caller } else { STACK_CUT },
            module,
        });
        id
    }

    /// The innermost frame of a stack, and the id of the rest.
    pub fn split(&self, id: u32) -> Option<(Location, u32)> {
        let frame = self.frames.get(id.checked_sub(FIRST_FRAME)? as usize)?;
        Some((Location { module: frame.module, address: frame.address }, frame.caller))
    }

    /// From malloc's caller outwards.
    pub fn walk(&self, id: u32) -> impl Iterator<Item = Location> {
        std::iter::successors(self.split(id), |&(_, caller)| self.split(caller))
            .map(|frame| frame.0)
    }

    pub fn end(&self, mut id: u32) -> StackEnd {
        while let Some((_, caller)) = self.split(id) {
            id = caller;
        }
        match id {
            STACK_ROOT => StackEnd::Root,
            STACK_TRUNCATED => StackEnd::Truncated,
            _ => StackEnd::Cut,
        }
    }

    /// Copies in another trace's stacks, and returns what maps their ids to ours.
    pub(super) fn absorb(&mut self, other: Stacks) -> impl Fn(u32) -> u32 + use<> {
        let (offset, limit) = (self.frames.len() as u32, other.id_limit());
        let renumber = move |id| match id {
            ..FIRST_FRAME => id,
            id if id < limit => id + offset,
            _ => STACK_CUT,
        };
        let modules: HashMap<u16, u16> =
            other.modules.into_iter().map(|(id, module)| (id, self.module_id(module))).collect();
        let module = |id| modules.get(&id).copied().unwrap_or(0);
        for frame in other.frames {
            self.push(
                renumber(frame.caller),
                Location { module: module(frame.module), address: frame.address },
            );
        }
        for (location, names) in other.names {
            self.names
                .entry(Location { module: module(location.module), ..location })
                .or_insert(names);
        }
        renumber
    }

    /// Copies in one stack of `other`, and returns its id here. `ids` remembers those copied so far.
    pub(super) fn adopt(&mut self, other: &Stacks, stack: u32, ids: &mut HashMap<u32, u32>) -> u32 {
        let (mut missing, mut rest) = (Vec::new(), stack);
        let mut id = loop {
            match (ids.get(&rest), other.split(rest)) {
                (Some(&id), _) => break id,
                (None, None) => break if rest < FIRST_FRAME { rest } else { STACK_CUT },
                (None, Some((location, caller))) => {
                    missing.push((std::mem::replace(&mut rest, caller), location))
                }
            }
        };
        for (theirs, location) in missing.into_iter().rev() {
            let module =
                other.modules.get(&location.module).map_or(0, |it| self.module_id(it.clone()));
            id = self.push(id, Location { module, ..location });
            ids.insert(theirs, id);
        }
        id
    }

    fn module_id(&mut self, module: Module) -> u16 {
        if let Some((&id, _)) = self.modules.iter().find(|(_, known)| **known == module) {
            return id;
        }
        let last = self.modules.keys().next_back().copied().unwrap_or(0);
        last.checked_add(1).inspect(|&id| _ = self.modules.insert(id, module)).unwrap_or(0)
    }
}
