//! Turns stacks into names, and finds the frame of each that means something to the user.
//!
//! Nothing is read until it is asked for, and nothing twice. Finding a site opens no file of the C
//! or C++ runtime, whose debug information is often larger than the trace.

mod binary;
mod files;
mod frame;
mod kept;
mod names;
mod pattern;
pub mod store;
mod wrappers;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::iter::successors;
use std::path::PathBuf;
use std::rc::Rc;

use foldhash::HashMap;

use crate::input::{Location, SourceFrame, Stacks};
use crate::words;
use binary::Binary;

pub use frame::{Frame, NO_STACK};
pub use pattern::Pattern;

pub use crate::released::symbols::*;

/// Far more than any tracer keeps. It bounds the work that a damaged trace can cause.
const MAX_DEPTH: usize = 4096;

#[derive(Debug, Clone, Default)]
pub struct Options {
    /// A copy of the traced machine's files.
    pub sysroot: Option<PathBuf>,
    /// More functions or libraries that are never a site.
    pub skip: Vec<Pattern>,
    /// Told once about each file that is missing or has been rebuilt.
    pub warn: Option<fn(&str)>,
}

pub struct Symbols<'a> {
    stacks: &'a Stacks,
    options: Options,
    runtime_modules: BTreeSet<u16>,
    binaries: RefCell<HashMap<u16, Option<Binary>>>,
    frames: RefCell<HashMap<(String, SourceFrame), Rc<Frame>>>,
    by_location: RefCell<HashMap<Location, Rc<[Rc<Frame>]>>>,
    sites: RefCell<HashMap<u32, Rc<Frame>>>,
    matches: RefCell<HashMap<Pattern, HashMap<Location, bool>>>,
    warnings: RefCell<Vec<String>>,
}

impl<'a> Symbols<'a> {
    pub fn new(stacks: &'a Stacks, options: &Options) -> Symbols<'a> {
        let modules = stacks.modules.iter();
        let runtime = modules.filter(|entry| wrappers::is_runtime(&entry.1.path.to_string_lossy()));
        Symbols {
            stacks,
            options: options.clone(),
            runtime_modules: runtime.map(|entry| *entry.0).collect(),
            binaries: RefCell::default(),
            frames: RefCell::default(),
            by_location: RefCell::default(),
            sites: RefCell::default(),
            matches: RefCell::default(),
            warnings: RefCell::default(),
        }
    }

    pub fn stacks(&self) -> &'a Stacks {
        self.stacks
    }

    /// The first frame of `stack` that is no wrapper, or its very first if all are.
    pub fn site(&self, stack: u32) -> Rc<Frame> {
        let mut sites = self.sites.borrow_mut();
        sites.entry(stack).or_insert_with(|| self.find_site(stack)).clone()
    }

    /// Every frame, from malloc's caller outwards. Empty if no stack was recorded.
    pub fn frames(&self, stack: u32) -> Vec<Rc<Frame>> {
        let mut frames = Vec::new();
        for location in self.stacks.walk(stack).take(MAX_DEPTH) {
            frames.extend_from_slice(&self.at(location));
        }
        frames
    }

    /// The site and its callers. Never empty.
    pub fn frames_from_site(&self, stack: u32) -> Vec<Rc<Frame>> {
        let (site, mut frames) = (self.site(stack), self.frames(stack));
        match frames.iter().position(|frame| frame.id == site.id) {
            Some(wrappers) => frames.split_off(wrappers),
            None => vec![site],
        }
    }

    /// Whether any frame of `stack` is of the function or library that `pattern` names.
    pub fn passes_through(&self, stack: u32, pattern: &Pattern) -> bool {
        let mut matches = self.matches.borrow_mut();
        let known = matches.entry(pattern.clone()).or_default();
        self.stacks.walk(stack).take(MAX_DEPTH).any(|location| {
            let matches = || self.at(location).iter().any(|frame| frame.is(pattern));
            *known.entry(location).or_insert_with(matches)
        })
    }

    /// The frames of one return address, inlined ones first. Never empty.
    pub fn at(&self, location: Location) -> Rc<[Rc<Frame>]> {
        let resolve = || {
            let stored = self.stacks.names.get(&location).cloned();
            let mut sources = stored.or_else(|| self.read_from_files(location)).unwrap_or_default();
            sources.resize(sources.len().max(1), SourceFrame::default());
            sources.into_iter().map(|source| self.intern(Some(location), source)).collect()
        };
        self.by_location.borrow_mut().entry(location).or_insert_with(resolve).clone()
    }

    /// What the files on disk say, whatever the trace holds. `None` if the right file is not there.
    pub fn read_from_files(&self, location: Location) -> Option<Vec<SourceFrame>> {
        self.ask_binary(location, Binary::frames)
    }

    /// What has been read from files, for [`Stacks::names`], so that it need not be read again.
    pub(crate) fn into_new_names(self) -> Vec<(Location, Vec<SourceFrame>)> {
        let source = |frame: &Rc<Frame>| SourceFrame {
            function: frame.named.then(|| frame.function.clone()),
            file: frame.file.clone(),
            line: frame.line,
        };
        let all = self.by_location.into_inner().into_iter();
        let new = all.filter(|(location, _)| !self.stacks.names.contains_key(location));
        new.map(|(location, frames)| (location, frames.iter().map(source).collect())).collect()
    }

    /// The files that the lookups so far found missing or rebuilt.
    pub fn warnings(&self) -> Vec<String> {
        self.warnings.borrow().clone()
    }

    /// Asks about the call that `location` returns from.
    fn ask_binary<T>(&self, location: Location, ask: impl Fn(&Binary, u64) -> T) -> Option<T> {
        let module = self.stacks.modules.get(&location.module)?;
        let mut binaries = self.binaries.borrow_mut();
        let binary = binaries.entry(location.module).or_insert_with(|| {
            let found = files::find(module, self.options.sysroot.as_deref());
            found.map_err(|warning| self.warn(warning)).ok().map(Binary::new)
        });
        Some(ask(binary.as_ref()?, location.address.saturating_sub(1)))
    }

    fn warn(&self, warning: String) {
        if !self.warnings.borrow().contains(&warning) {
            self.options.warn.inspect(|warn| warn(&warning));
            self.warnings.borrow_mut().push(warning);
        }
    }

    fn find_site(&self, stack: u32) -> Rc<Frame> {
        let walk = successors(self.stacks.split(stack), |&(_, caller)| self.stacks.split(caller));
        for (location, caller) in walk.take(MAX_DEPTH) {
            if !self.runtime_modules.contains(&location.module)
                && let Some(frame) = self.at(location).iter().find(|frame| !frame.wrapper)
                && (frame.named || !self.only_serves_its_caller(location, caller))
            {
                return frame.clone();
            }
        }
        match self.stacks.split(stack) {
            Some((location, _)) => self.at(location)[0].clone(),
            None => self.intern(None, SourceFrame::default()),
        }
    }

    /// Whether nameless code is the inside of a stripped library's own malloc.
    fn only_serves_its_caller(&self, location: Location, caller: u32) -> bool {
        const LOOKAHEAD: usize = 3;
        let same_module = self.stacks.walk(caller).take_while(|it| it.module == location.module);
        let mut callers = same_module.take(LOOKAHEAD).map(|it| self.at(it)[0].clone());
        callers.find(|it| it.named).is_some_and(|it| wrappers::is_allocator(&it.function))
    }

    fn intern(&self, location: Option<Location>, source: SourceFrame) -> Rc<Frame> {
        let module = location.and_then(|location| self.stacks.modules.get(&location.module));
        let module = module.map(|it| it.path.to_string_lossy().into_owned()).unwrap_or_default();
        let named = source.function.is_some();
        let function = match (&source.function, location) {
            (Some(symbol), _) => names::demangle(symbol),
            (None, Some(at)) if module.is_empty() => format!("{:#x}", at.address),
            (None, Some(at)) => format!("{}+{:#x}", words::file_name(&module), at.address),
            (None, None) => NO_STACK.into(),
        };
        let key = (module.clone(), SourceFrame { function: Some(function.clone()), ..source });
        let mut frames = self.frames.borrow_mut();
        let id = frames.len() as u32;
        let frame = frames.entry(key).or_insert_with_key(|(_, SourceFrame { file, line, .. })| {
            let (file, line) = (file.clone(), *line);
            let mut frame = Frame { id, function, named, file, line, module, wrapper: false };
            frame.wrapper = wrappers::is_wrapper(&frame)
                || self.options.skip.iter().any(|pattern| frame.is(pattern));
            Rc::new(frame)
        });
        frame.clone()
    }
}
