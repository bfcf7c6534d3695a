//! Code that a runtime generates, such as the JVM or Node: its names, and its sites.

pub(super) mod labels;
pub(crate) mod map;

use std::rc::Rc;

use foldhash::HashMap;

use super::{Frame, MAX_DEPTH, Symbols};
use crate::input::{Location, SourceFrame, StackEnd};
use crate::words::file_name;
use labels::Owner;

const JAVA_FLAGS: &str = "-XX:+PreserveFramePointer -XX:+UnlockDiagnosticVMOptions -XX:+DumpPerfMapAtExit -XX:-UseCodeCacheFlushing";
const NODE_FLAGS: &str = "--perf-basic-prof --interpreted-frames-native-stack";
/// Runs every interpreted function, unless each is given a copy of it.
const V8_INTERPRETER: &str = "Builtins_InterpreterEntryTrampoline";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Runtime {
    Jvm,
    Node,
}

impl Runtime {
    pub fn in_module(path: &str) -> Option<Runtime> {
        match file_name(path).split('.').next()? {
            "libjvm" => Some(Runtime::Jvm),
            "node" | "nodejs" | "libnode" => Some(Runtime::Node),
            _ => None,
        }
    }
}

impl Symbols<'_> {
    pub(super) fn is_generated(&self, location: Location) -> bool {
        // A snapshot numbers its groups of blocks with the addresses below.
        const LOWEST_CODE: u64 = 1 << 20;
        location.module == 0 && location.address >= LOWEST_CODE && self.life.is_some()
    }

    /// The perf map's own words, which is how a trace stores them too.
    pub(super) fn read_from_perf_map(&self, address: u64) -> Option<Vec<SourceFrame>> {
        let label = self.perf_map.get_or_init(|| self.read_perf_map()).get(&address)?;
        Some(vec![SourceFrame { function: Some(label.clone()), ..SourceFrame::default() }])
    }

    fn read_perf_map(&self) -> HashMap<u64, String> {
        let Some(life) = &self.life else { return HashMap::default() };
        let mut addresses: Vec<u64> = self.generated_frames().map(|it| it.0.address).collect();
        addresses.sort_unstable();
        addresses.dedup();
        map::labels(life, self.options.sysroot.as_deref(), &addresses, |text| self.warn(text))
    }

    /// Each with its caller.
    fn generated_frames(&self) -> impl Iterator<Item = (Location, u32)> {
        let frames = (0..self.stacks.id_limit()).filter_map(|id| self.stacks.split(id));
        frames.filter(|&(location, _)| self.is_generated(location))
    }

    /// Once names are stored, the map in /tmp may be another process's.
    pub(super) fn has_stored_labels(&self) -> bool {
        let is_label = |(at, frames): (&Location, &Vec<SourceFrame>)| {
            self.is_generated(*at) && frames.iter().any(|frame| frame.function.is_some())
        };
        *self.has_stored_labels.get_or_init(|| self.stacks.names.iter().any(is_label))
    }

    pub(super) fn owner(&self, frame: &Frame) -> Option<Owner> {
        self.owners.borrow().get(&frame.id).copied()
    }

    /// The program's innermost Java or JavaScript function, or failing that a library's.
    pub(super) fn generated_site(&self, stack: u32) -> Option<Rc<Frame>> {
        let locations = self.stacks.walk(stack).take(MAX_DEPTH);
        let frames = locations.filter(|&it| self.is_generated(it)).map(|it| self.at(it)[0].clone());
        let frames: Vec<_> = frames.collect();
        if !frames.is_empty() || self.runtime == Some(Runtime::Node) {
            self.flags_checked.get_or_init(|| self.ask_for_flags());
        }
        let of = |owner| frames.iter().find(|it| !it.wrapper && self.owner(it) == Some(owner));
        of(Owner::Program).or_else(|| of(Owner::Library)).cloned()
    }

    /// Says what the runtime was not started with, if the trace as a whole shows it.
    fn ask_for_flags(&self) {
        let has_names = self.generated_frames().any(|(location, _)| self.at(location)[0].named);
        let is_cut = |&(_, caller): &(Location, u32)| {
            self.stacks.split(caller).is_none() && self.stacks.end(caller) == StackEnd::Cut
        };
        let (mut cuts, mut all) = (0, 0);
        self.generated_frames()
            .for_each(|it| (cuts, all) = (cuts + u64::from(is_cut(&it)), all + 1));
        // A few stubs keep no frame pointer, whatever the flags.
        let is_often_cut = cuts * 100 > all;
        let problem = match (self.runtime, has_names) {
            (Some(Runtime::Jvm), false) => format!(
                "Java methods have no names, as the JVM left no perf map; start java with {JAVA_FLAGS}, and for one that still runs, run `jcmd PID Compiler.perfmap`"
            ),
            (Some(Runtime::Jvm), true) if is_often_cut => {
                "stacks are cut in compiled Java methods; start java with -XX:+PreserveFramePointer"
                    .into()
            }
            (Some(Runtime::Node), false) => format!(
                "JavaScript functions have no names, as Node left no perf map; start node with {NODE_FLAGS}"
            ),
            (Some(Runtime::Node), true) if self.interpreted_frames() > all => format!(
                "interpreted JavaScript functions have no names; start node with {NODE_FLAGS}"
            ),
            _ => return,
        };
        self.warn(problem);
    }

    fn interpreted_frames(&self) -> u64 {
        let is_interpreter = |location: Location| {
            let module = self.stacks.modules.get(&location.module);
            module.is_some_and(|it| Runtime::in_module(&it.path.to_string_lossy()).is_some())
                && self.at(location)[0].function == V8_INTERPRETER
        };
        // The busiest few addresses include the interpreter's, if it matters.
        let mut counts: Vec<_> = self.uses().all().map(|(at, uses)| (uses.count, *at)).collect();
        counts.sort_unstable_by(|one, other| other.cmp(one));
        counts.iter().take(16).filter(|it| is_interpreter(it.1)).map(|it| it.0).sum()
    }
}
