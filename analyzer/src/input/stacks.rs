//! The call stacks of a trace, as addresses in modules.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;

use tracemalloc_trace::python::{self, Address};
use tracemalloc_trace::{FIRST_FRAME, STACK_CUT, STACK_ROOT, STACK_TRUNCATED, Sample};

use super::python::Python;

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
    /// If true, this is not a frame: it pairs the native stack `caller` with the Python stack
    /// `address`.
    is_pair: bool,
}

/// A tree of frames. A stack's id is that of its innermost frame.
#[derive(Debug, Clone, Default)]
pub struct Stacks {
    frames: Vec<Frame>,
    pub modules: BTreeMap<u16, Module>,
    /// Names that the trace itself holds: for each location, inlined frames first.
    pub names: HashMap<Location, Vec<SourceFrame>>,
    pub(super) python: Python,
    // These belong in `Metadata`, but a new field there would break programs written against a
    // release.
    pub(super) past: Option<std::sync::Arc<super::Past>>,
    pub(super) sample: Option<Sample>,
    pub(super) page_size: Option<u64>,
    pub(super) own_pools: super::own_pools::OwnPools,
    pub(crate) setting: super::setting::Setting,
}

impl Stacks {
    /// One more than the largest id. An event may still hold a larger one, which has no frames.
    pub fn id_limit(&self) -> u32 {
        FIRST_FRAME + self.frames.len() as u32
    }

    pub fn push(&mut self, caller: u32, location: Location) -> u32 {
        let (id, Location { module, address }) = (self.id_limit(), location);
        let caller = self.native(if caller < id { caller } else { STACK_CUT });
        let paired = Address(address).joined_stack().filter(|_| self.is_python(location));
        let address = paired.map_or(address, |it| if it < id { it } else { STACK_CUT }.into());
        self.frames.push(Frame { address, caller, module, is_pair: paired.is_some() });
        if paired.is_none() {
            self.note_python(location, caller);
        }
        id
    }

    fn frame(&self, id: u32) -> Option<&Frame> {
        self.frames.get(id.checked_sub(FIRST_FRAME)? as usize)
    }

    /// The stack without its Python frames.
    fn native(&self, id: u32) -> u32 {
        self.frame(id).filter(|frame| frame.is_pair).map_or(id, |pair| pair.caller)
    }

    /// The stack of its Python frames, where it keeps them apart.
    pub(crate) fn python_part(&self, id: u32) -> Option<u32> {
        self.frame(id).filter(|frame| frame.is_pair).map(|pair| pair.address as u32)
    }

    /// Each frame and its caller, as [`Stacks::push`] takes them.
    pub(crate) fn definitions(&self) -> impl Iterator<Item = (Location, u32)> {
        self.frames.iter().map(|&Frame { address, caller, module, is_pair }| {
            let address = if is_pair { Address::joining(address as u32).0 } else { address };
            (Location { module, address }, caller)
        })
    }

    /// The innermost frame of a stack, and the id of the rest. Unlike [`Stacks::walk`], it may leave
    /// out Python's frames.
    pub fn split(&self, id: u32) -> Option<(Location, u32)> {
        let frame = self.frame(self.native(id))?;
        Some((Location { module: frame.module, address: frame.address }, frame.caller))
    }

    /// Each step of [`Stacks::split`].
    pub(crate) fn steps(&self, id: u32) -> impl Iterator<Item = (Location, u32)> {
        std::iter::successors(self.split(id), |&(_, caller)| self.split(caller))
    }

    /// From malloc's caller outwards.
    pub fn walk(&self, id: u32) -> impl Iterator<Item = Location> {
        let (merged, plain) = match self.python_part(id) {
            Some(python) => (self.interleave(id, python), STACK_ROOT),
            None => (Vec::new(), id),
        };
        merged.into_iter().chain(self.steps(plain).map(|step| step.0))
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
            other.modules.iter().map(|(&id, module)| (id, self.module_id(module))).collect();
        let module = |id| modules.get(&id).copied().unwrap_or(0);
        self.python.main_loop = self.python.main_loop.take().or(other.python.main_loop);
        for Frame { address, caller, module: theirs, is_pair } in other.frames {
            let address =
                if is_pair { Address::joining(renumber(address as u32)).0 } else { address };
            self.push(renumber(caller), Location { module: module(theirs), address });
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
        if other.python_part(stack).is_some() && !ids.contains_key(&stack) {
            let root = other.steps(stack).last().map_or(STACK_CUT, |outermost| outermost.1);
            let merged: Vec<_> = other.walk(stack).collect();
            let id = merged.into_iter().rfold(root, |id, at| self.push_copy(other, id, at));
            ids.insert(stack, id);
        }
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
            id = self.push_copy(other, id, location);
            ids.insert(theirs, id);
        }
        id
    }

    fn push_copy(&mut self, other: &Stacks, caller: u32, theirs: Location) -> u32 {
        let module = other.modules.get(&theirs.module).map_or(0, |it| self.module_id(it));
        let location = Location { module, ..theirs };
        // No file has the names of Python's frames.
        if let Some(names) = other.names.get(&theirs).filter(|_| other.is_python(theirs)) {
            self.names.entry(location).or_insert_with(|| names.clone());
        }
        self.push(caller, location)
    }

    fn module_id(&mut self, module: &Module) -> u16 {
        if let Some((&id, _)) = self.modules.iter().find(|(_, known)| *known == module) {
            return id;
        }
        let last = self.modules.range(..python::MODULE).next_back().map_or(0, |last| *last.0);
        let id = Some(last + 1).filter(|&id| id != python::MODULE);
        id.inspect(|&id| _ = self.modules.insert(id, module.clone())).unwrap_or(0)
    }
}
