//! Turns stacks into names, and finds the frame of each that means something to the user.
//!
//! Nothing is read until it is asked for, and nothing twice. Finding a site opens no file of the C
//! or C++ runtime, whose debug information is often larger than the trace.

mod binary;
mod debuginfod;
mod files;
mod frame;
pub(crate) mod generated;
mod kept;
mod learned;
mod names;
mod packages;
mod pattern;
mod site;
pub mod store;
mod sysroot;
mod uses;
mod wrappers;

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use foldhash::HashMap;
use tracemalloc_trace::python::MODULE_PATH;

use crate::input::{Life, Location, SourceFrame, Stacks};
use crate::threads::at_once;
use crate::words;
use binary::Binary;
use generated::Runtime;
use generated::labels::Owner;
use uses::Uses;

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
    matches: RefCell<HashMap<String, HashMap<Location, bool>>>,
    warnings: RefCell<Vec<String>>,
    uses: OnceCell<Uses>,
    verdicts: learned::Verdicts,
    /// Functions that stay sites, however they are used.
    blamed: Vec<Pattern>,
    has_python: bool,
    life: Option<Life>,
    runtime: Option<Runtime>,
    /// The label of each address in generated code.
    perf_map: OnceCell<HashMap<u64, String>>,
    has_stored_labels: OnceCell<bool>,
    /// By the id of a frame in generated code.
    owners: RefCell<HashMap<u32, Owner>>,
    flags_checked: OnceCell<()>,
}

impl<'a> Symbols<'a> {
    pub fn new(stacks: &'a Stacks, options: &Options) -> Symbols<'a> {
        let modules = stacks.modules.iter();
        let runtime = modules.filter(|entry| wrappers::is_runtime(&entry.1.path.to_string_lossy()));
        let (blamed, skip) = options.skip.iter().cloned().partition(Pattern::is_blamed);
        let mut paths = stacks.modules.values().map(|module| module.path.to_string_lossy());
        let symbols = Symbols {
            stacks,
            options: Options { skip, ..options.clone() },
            runtime_modules: runtime.map(|entry| *entry.0).collect(),
            binaries: RefCell::default(),
            frames: RefCell::default(),
            by_location: RefCell::default(),
            sites: RefCell::default(),
            matches: RefCell::default(),
            warnings: RefCell::default(),
            uses: OnceCell::new(),
            verdicts: Rc::default(),
            blamed,
            has_python: stacks.has_python(),
            life: stacks.setting.life,
            runtime: paths.find_map(|path| Runtime::in_module(&path)),
            perf_map: OnceCell::new(),
            has_stored_labels: OnceCell::new(),
            owners: RefCell::default(),
            flags_checked: OnceCell::new(),
        };
        symbols.try_patterns(&options.skip);
        symbols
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
        let known = matches.entry(pattern.to_string()).or_default();
        self.stacks.walk(stack).take(MAX_DEPTH).any(|location| {
            let matches = || self.at(location).iter().any(|frame| self.is(frame, pattern));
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
        if self.is_generated(location) {
            let is_wanted = self.options.sysroot.is_some() || !self.has_stored_labels();
            return is_wanted.then(|| self.read_from_perf_map(location.address))?;
        }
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
        // A perf map grows, and its labels say more than the frames made of them.
        let new = all.filter(|(at, _)| at.module != 0 && !self.stacks.names.contains_key(at));
        new.map(|(location, frames)| (location, frames.iter().map(source).collect())).collect()
    }

    /// The files that the lookups so far found missing or rebuilt.
    pub fn warnings(&self) -> Vec<String> {
        self.warnings.borrow().clone()
    }

    /// Asks about the call that `location` returns from.
    fn ask_binary<T>(&self, location: Location, ask: impl Fn(&Binary, u64) -> T) -> Option<T> {
        let module = self.stacks.modules.get(&location.module);
        let module = module.filter(|_| !self.stacks.is_python(location))?;
        let mut binaries = self.binaries.borrow_mut();
        let binary = binaries.entry(location.module).or_insert_with(|| {
            let found =
                files::find(module, self.options.sysroot.as_deref(), &|text| self.warn(text));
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

    /// Runs `work`, and meanwhile does on another thread what naming sites would have to do first.
    pub(crate) fn prepare_during<T>(&self, work: impl FnOnce() -> T) -> T {
        /// With fewer stack frames, there is too little to prepare.
        const MANY: u32 = 100_000;
        let stacks = self.stacks;
        if stacks.id_limit() < MANY || self.uses.get().is_some() {
            return work();
        }
        let (uses, result) = at_once(|| Uses::new(stacks).with_sizes(stacks), work);
        self.uses.get_or_init(|| uses);
        result
    }

    fn uses(&self) -> &Uses {
        self.uses.get_or_init(|| Uses::new(self.stacks))
    }

    /// A module's path as frames give it: the program goes by the link that started it.
    fn shown_path(&self, path: &Path) -> String {
        let link = self.stacks.setting.link.as_ref().filter(|(real, _)| real == path);
        link.map_or(path, |(_, link)| link).to_string_lossy().into_owned()
    }

    fn real_path<'p>(&'p self, shown: &'p str) -> &'p Path {
        let link = self.stacks.setting.link.as_ref().filter(|(_, link)| link == Path::new(shown));
        link.map_or(Path::new(shown), |(real, _)| real)
    }

    /// [`Frame::is`], where the program has the name of its file too.
    fn is(&self, frame: &Frame, pattern: &Pattern) -> bool {
        let real = self.real_path(&frame.module).to_string_lossy();
        frame.is(pattern) || (real != frame.module && pattern.matches(words::file_name(&real)))
    }

    /// [`Symbols::frames`], and one more for the program's file if it goes by another name.
    pub(crate) fn frames_to_match(&self, stack: u32) -> Vec<Rc<Frame>> {
        let mut frames = self.frames(stack);
        if let Some((real, link)) = &self.stacks.setting.link
            && frames.iter().any(|frame| Path::new(&frame.module) == link)
        {
            let (function, module) = (String::new(), real.to_string_lossy().into_owned());
            let (id, file, line) = (u32::MAX, None, None);
            frames.push(Rc::new(Frame {
                id,
                function,
                named: false,
                file,
                line,
                module,
                wrapper: true,
            }));
        }
        frames
    }

    /// Tells each pattern that wants to know whether any frame matches it.
    fn try_patterns(&self, patterns: &[Pattern]) {
        for pattern in patterns.iter().filter(|pattern| pattern.awaits_match()) {
            let mut locations: Vec<Location> = self.uses().all().map(|it| *it.0).collect();
            locations.sort_by_key(|location| self.runtime_modules.contains(&location.module));
            let matches = |&at: &Location| self.at(at).iter().any(|frame| self.is(frame, pattern));
            pattern.note_search(locations.iter().any(matches));
        }
    }

    fn intern(&self, location: Option<Location>, source: SourceFrame) -> Rc<Frame> {
        let (source, owner) = match (&source.function, location) {
            (Some(label), Some(at)) if self.is_generated(at) && source.file.is_none() => {
                generated::labels::parse(label)
            }
            _ => (source, None),
        };
        let module = location.and_then(|location| self.stacks.modules.get(&location.module));
        let module = module.map(|it| self.shown_path(&it.path)).unwrap_or_default();
        let named = source.function.is_some();
        let function = match (&source.function, location) {
            (Some(symbol), _) => names::demangle(symbol),
            (None, Some(at)) if module.is_empty() || self.stacks.setting.has_runtime_addresses => {
                format!("{:#x}", at.address)
            }
            (None, Some(at)) => format!("{}+{:#x}", words::file_name(&module), at.address),
            (None, None) => NO_STACK.into(),
        };
        let key = (module.clone(), SourceFrame { function: Some(function.clone()), ..source });
        let mut frames = self.frames.borrow_mut();
        let id = frames.len() as u32;
        let frame = frames.entry(key).or_insert_with_key(|(_, SourceFrame { file, line, .. })| {
            let (file, line) = (file.clone(), *line);
            let mut frame = Frame { id, function, named, file, line, module, wrapper: false };
            frame.wrapper = frame.module != MODULE_PATH && wrappers::is_wrapper(&frame)
                || self.options.skip.iter().any(|pattern| self.is(&frame, pattern));
            self.owners.borrow_mut().extend(owner.map(|owner| (id, owner)));
            Rc::new(frame)
        });
        frame.clone()
    }
}
