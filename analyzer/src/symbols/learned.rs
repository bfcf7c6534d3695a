//! Recognises the allocation wrappers that no list has, by how the trace uses them.
//!
//! A wrapper is a small function that allocates for several callers, and sizes that differ from one
//! caller to the next. A constructor has many callers too, but one size. The less a function's name
//! says, the more callers it takes.

use std::cell::RefCell;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use super::uses::Use;
use super::{Frame, Symbols, wrappers};
use crate::input::Location;
use crate::words::bare_name;

/// Naming more callers would cost time and settle nothing.
const MAX_CALLERS: usize = 64;
/// How many functions an allocator may have between its entry and malloc.
const MAX_INNER_PARTS: usize = 3;

/// Whether each function is a wrapper. It is keyed by name, so that two traces can share it.
pub(super) type Verdicts = Rc<RefCell<HashMap<String, bool>>>;

/// What it takes to count as a wrapper.
#[derive(PartialEq)]
struct Bar {
    callers: usize,
    /// Callers that differ in the sizes that they ask for.
    sizes: usize,
    /// The most calls in the function that lead to an allocation.
    calls: usize,
}

const LIKE_MALLOC: Bar = Bar { callers: 2, sizes: 0, calls: 16 };
const ALLOCATES: Bar = Bar { callers: 2, sizes: 2, calls: 8 };
const MAKES_ROOM: Bar = Bar { callers: 3, sizes: 3, calls: 4 };
const ANY_OTHER: Bar = Bar { callers: 5, sizes: 4, calls: 2 };

fn bar(frame: &Frame) -> Bar {
    let name = bare_name(&frame.function).to_ascii_lowercase();
    let name = name.rsplit("::").next().filter(|_| frame.named).unwrap_or_default();
    let has = |words: &[&str]| words.iter().any(|word| name.contains(word));
    match () {
        () if has(&["malloc", "calloc", "realloc", "memalign", "strdup", "strndup"]) => LIKE_MALLOC,
        () if has(&["alloc"]) => ALLOCATES,
        () if has(&["new", "dup", "grow", "resize", "reserve", "expand", "makeroom"]) => MAKES_ROOM,
        () => ANY_OTHER,
    }
}

/// Whether the function has a name, and that has nothing to do with allocating.
pub(super) fn has_plain_name(frame: &Frame) -> bool {
    frame.named && bar(frame) == ANY_OTHER
}

/// A frame, and a return address that it belongs to.
type Placed = (Location, Rc<Frame>);

impl Symbols<'_> {
    /// Makes both blame the same functions, so that their sites can be compared.
    pub(crate) fn agreeing_with(mut self, other: &Symbols) -> Self {
        self.verdicts = other.verdicts.clone();
        self
    }

    /// `frame` is one of those at `location`.
    pub(super) fn acts_as_wrapper(&self, location: Location, frame: &Frame) -> bool {
        let known = self.verdicts.borrow().get(&self.verdict_key(frame)).copied();
        known.unwrap_or_else(|| {
            let verdict = self.judge(location, frame, MAX_INNER_PARTS);
            self.verdicts.borrow_mut().insert(self.verdict_key(frame), verdict);
            verdict
        })
    }

    /// Static functions of different files may share a name.
    fn verdict_key(&self, frame: &Frame) -> String {
        let file = crate::words::file_name(frame.file.as_ref().unwrap_or(&frame.module));
        format!("{} {file}", frame.function)
    }

    fn judge(&self, location: Location, frame: &Frame, parts_left: usize) -> bool {
        if self.is_generated(location) || self.blamed.iter().any(|pattern| frame.is(pattern)) {
            return false;
        }
        let bar = bar(frame);
        let Some(stacks) = self.stacks_through(location, frame, &bar) else { return false };
        // This early exit avoids naming the callers of most sites.
        if has_plain_name(frame) && stacks.len() < bar.callers {
            return false;
        }
        let mut callers: HashMap<u32, (Placed, Vec<u32>)> = HashMap::default();
        for stack in stacks {
            if let Some(caller) = self.caller_of(stack, frame) {
                callers.entry(caller.1.id).or_insert((caller, Vec::new())).1.push(stack);
            }
            if callers.len() == MAX_CALLERS {
                break;
            }
        }
        let functions: HashSet<&str> = callers.values().map(|it| &*it.0.1.function).collect();
        let count = if bar.callers > ALLOCATES.callers { functions.len() } else { callers.len() };
        if count >= bar.callers && self.differ_in_size(callers.values().map(|it| &it.1), bar.sizes)
        {
            return true;
        }
        // A function is an inner part of an allocator if only the allocator's entry points call it.
        let is_allocator = |(location, caller): &Placed| {
            !has_plain_name(caller) && self.judge(*location, caller, parts_left - 1)
        };
        parts_left > 0
            && !has_plain_name(frame)
            && (1..=2).contains(&callers.len())
            && callers.values().all(|it| is_allocator(&it.0))
    }

    /// The stacks that end in the function. `None` if it does too much to be a wrapper.
    fn stacks_through(&self, location: Location, frame: &Frame, bar: &Bar) -> Option<Vec<u32>> {
        let is_same = |other: &Rc<Frame>| other.function == frame.function;
        let is_within = |location| self.at(location).last().is_some_and(is_same);
        let calls: Vec<&(Location, Use)> = match is_within(location) {
            true => self.uses().around(location, is_within).iter().collect(),
            // Finding the other copies of inlined code means naming its whole module.
            false if bar.callers > ALLOCATES.callers => return None,
            false => {
                let all = self.uses().in_module(location).iter();
                all.filter(|it| self.at(it.0).iter().any(is_same)).collect()
            }
        };
        let stacks = calls.iter().flat_map(|(_, uses)| &uses.stacks).copied();
        (calls.len() <= bar.calls || !is_within(location)).then(|| stacks.collect())
    }

    /// The first frame beyond the function that is no known wrapper.
    fn caller_of(&self, stack: u32, callee: &Frame) -> Option<Placed> {
        let mut beyond = self.own_frames(stack).skip_while(|it| it.1.function != callee.function);
        beyond.find(|(_, frame)| !frame.wrapper && frame.function != callee.function)
    }

    fn differ_in_size<'s>(
        &self,
        callers: impl Iterator<Item = &'s Vec<u32>>,
        least: usize,
    ) -> bool {
        let range = |stacks: &Vec<u32>| {
            let sizes = stacks.iter().filter_map(|&stack| self.uses().sizes(self.stacks, stack));
            sizes.reduce(|one, other| (one.0.min(other.0), one.1.max(other.1)))
        };
        least == 0 || callers.filter_map(range).collect::<HashSet<_>>().len() >= least
    }

    /// Whether nameless code is the inside of a stripped library's own malloc.
    pub(super) fn only_serves_its_caller(&self, location: Location, caller: u32) -> bool {
        let same_module = self.stacks.walk(caller).take_while(|it| it.module == location.module);
        let mut callers = same_module.take(MAX_INNER_PARTS).map(|it| self.at(it)[0].clone());
        callers.find(|it| it.named).is_some_and(|it| wrappers::is_allocator(&it.function))
    }
}
