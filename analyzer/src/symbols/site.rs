//! Finds the frame of a stack that means something to the user, and who called it.

use std::cmp::Reverse;
use std::rc::Rc;

use foldhash::HashMap;
use tracemalloc_trace::python::MODULE_PATH;

use super::generated::labels::Owner;
use super::{Frame, MAX_DEPTH, Symbols, learned};
use crate::input::{Location, SourceFrame};

/// At most this many learned wrappers are passed over. Further out, shared code is the program's
/// own logic.
const MAX_LEARNED_WRAPPERS: usize = 6;
/// A site's callers are shown only if its stacks part within this many frames of it.
const MAX_SHARED_CALLERS: usize = 4;
const MAX_STACKS_OF_A_SITE: usize = 100_000;

impl Symbols<'_> {
    pub(super) fn find_site(&self, stack: u32) -> Rc<Frame> {
        let interpreted = self.python_site(stack).or_else(|| self.generated_site(stack));
        interpreted.unwrap_or_else(|| self.native_site(stack).0)
    }

    fn python_site(&self, stack: u32) -> Option<Rc<Frame>> {
        let frames = self.has_python.then(|| self.stacks.python_frames(stack))?;
        frames.map(|location| self.at(location)[0].clone()).find(|frame| !frame.wrapper)
    }

    /// The site, and the wrappers before it that only the trace showed.
    fn native_site(&self, stack: u32) -> (Rc<Frame>, Vec<Rc<Frame>>) {
        let mut passed: Vec<Rc<Frame>> = Vec::new();
        for (location, frame) in self.candidates(stack) {
            // Generated code that has no name is no better a site than the wrapper that it calls.
            if self.is_generated(location) && !frame.named && !passed.is_empty() {
                break;
            }
            // A function that is named for what it makes is the last to be passed over.
            let is_far = passed.len() == MAX_LEARNED_WRAPPERS
                || passed.last().is_some_and(|it| learned::has_plain_name(it));
            if is_far || !self.acts_as_wrapper(location, &frame) {
                return (frame, passed);
            }
            passed.push(frame);
        }
        let first = || match self.stacks.split(stack) {
            Some((location, _)) => self.at(location)[0].clone(),
            None => self.intern(None, SourceFrame::default()),
        };
        (passed.pop().unwrap_or_else(first), passed)
    }

    /// The frames that are not known to be wrappers.
    fn candidates(&self, stack: u32) -> impl Iterator<Item = (Location, Rc<Frame>)> {
        let walk = self.own_steps(stack);
        let frames = walk.flat_map(|(at, caller)| self.placed(at).map(move |it| (it, caller)));
        let mut is_pools_own = false;
        frames.filter_map(move |((location, frame), caller)| {
            // The function that reports a pool's block is that pool's malloc.
            let is_report = frame.function == "tracemalloc_pool_alloc";
            let is_pools = std::mem::replace(&mut is_pools_own, is_report) || is_report;
            let is_candidate = !is_pools
                && !frame.wrapper
                && self.owner(&frame) != Some(Owner::Runtime)
                && (frame.named || !self.only_serves_its_caller(location, caller));
            is_candidate.then_some((location, frame))
        })
    }

    /// The frames outside the C and C++ runtimes.
    pub(super) fn own_frames(&self, stack: u32) -> impl Iterator<Item = (Location, Rc<Frame>)> {
        let walk = self.own_steps(stack);
        walk.flat_map(|(location, _)| self.placed(location))
    }

    fn own_steps(&self, stack: u32) -> impl Iterator<Item = (Location, u32)> {
        let steps = self.stacks.steps(stack).take(MAX_DEPTH);
        steps.filter(|step| !self.runtime_modules.contains(&step.0.module))
    }

    fn placed(&self, location: Location) -> impl Iterator<Item = (Location, Rc<Frame>)> + use<> {
        let frames = self.at(location);
        (0..frames.len()).map(move |index| (location, frames[index].clone()))
    }

    /// The functions that would be the site of `stack`, had the trace not shown them to be wrappers.
    pub(crate) fn learned_wrappers(&self, stack: u32) -> Vec<Rc<Frame>> {
        if self.python_site(stack).is_some() {
            return Vec::new();
        }
        let (native, passed) = self.native_site(stack);
        if native.id == self.site(stack).id { passed } else { Vec::new() }
    }

    /// The nearest few that are the same kind of code as the site.
    fn callers_of_site(&self, stack: u32) -> Vec<Rc<Frame>> {
        let site = self.site(stack);
        let frames: Box<dyn Iterator<Item = Rc<Frame>>> = match site.module == MODULE_PATH {
            true => Box::new(self.stacks.python_frames(stack).map(|at| self.at(at)[0].clone())),
            false => Box::new(self.own_frames(stack).map(|placed| placed.1)),
        };
        let is_alike = |frame: &Frame| match self.owner(&site) {
            Some(owner) => self.owner(frame) == Some(owner),
            None => self.owner(frame) != Some(Owner::Runtime),
        };
        let beyond = frames.skip_while(|frame| frame.id != site.id).skip(1);
        beyond.filter(|frame| !frame.wrapper && is_alike(frame)).take(MAX_SHARED_CALLERS).collect()
    }

    /// Sums the weights of one site's stacks by caller, largest first, at the first frame where they
    /// part. Empty if one caller has nearly all. The largest stacks must come first.
    pub(crate) fn callers(&self, stacks: &[(u32, u64)]) -> Vec<(Rc<Frame>, u64)> {
        let beyond_site = |&(stack, weight): &(u32, u64)| (self.callers_of_site(stack), weight);
        let largest = stacks.iter().filter(|_| stacks.len() > 1).take(MAX_STACKS_OF_A_SITE);
        let chains: Vec<_> = largest.map(beyond_site).collect();
        let total = stacks.iter().fold(0u64, |sum, it| sum.saturating_add(it.1));
        let at_depth = |depth: usize| {
            let mut callers: HashMap<u32, (Rc<Frame>, u64)> = HashMap::default();
            for (frame, weight) in chains.iter().filter_map(|it| Some((it.0.get(depth)?, it.1))) {
                let (_, sum) = callers.entry(frame.id).or_insert((frame.clone(), 0));
                *sum = sum.saturating_add(weight);
            }
            let mut callers = Vec::from_iter(callers.into_values());
            callers.sort_by_key(|(frame, sum)| (Reverse(*sum), frame.function.clone(), frame.line));
            let others = callers.iter().skip(1).fold(0u64, |sum, it| sum.saturating_add(it.1));
            (others > total / 20).then_some(callers)
        };
        (0..MAX_SHARED_CALLERS).find_map(at_depth).unwrap_or_default()
    }
}
