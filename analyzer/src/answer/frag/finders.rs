//! The moments that `frag` looks at, and its survey of the heap at each.

use std::panic::resume_unwind;

use anyhow::Result;

use crate::answer::findings::{Scene, estimate};
use crate::heap_state::HeapState;
use crate::input::Metadata;
use crate::measures::moments::{Finder, Moment};
use crate::measures::sites::{Key, StackTotals, rank};
use crate::measures::state::{Focus, Moments, State};
use crate::symbols::Symbols;

/// A snapshot costs memory for every block, so larger heaps have one at a time.
pub(super) const MOST_BLOCKS_AT_ONCE: usize = 2 << 20;

pub(super) struct Finders {
    pub peak_heap: Finder,
    pub worst: Finder,
    /// It needs no events.
    pub end: Finder,
    pub chosen: Option<Finder>,
    /// The steady state, unless that is the end. It is only known after the last event.
    pub steady: Option<Finder>,
}

impl Finders {
    pub fn all(&self) -> impl Iterator<Item = &Finder> {
        [&self.peak_heap, &self.worst, &self.end]
            .into_iter()
            .chain(&self.chosen)
            .chain(&self.steady)
    }

    /// In the order of [`Finders::all`]. Fills `by_stack` for the moment of `likely`.
    fn states(
        &self,
        heap: &HeapState,
        meta: &Metadata,
        likely: &Finder,
        mut by_stack: Option<&mut StackTotals>,
    ) -> Result<Vec<State>> {
        let tasks = self.all().map(|finder| {
            let by_stack = by_stack.take_if(|_| finder.moment() == likely.moment());
            move || State::new(finder, heap, meta, by_stack)
        });
        if heap.known_blocks() > MOST_BLOCKS_AT_ONCE {
            return tasks.map(|task| task()).collect();
        }
        std::thread::scope(|scope| {
            let workers: Vec<_> = tasks.map(|task| scope.spawn(task)).collect();
            let joined = workers.into_iter().map(|worker| worker.join());
            joined.map(|state| state.unwrap_or_else(|panic| resume_unwind(panic))).collect()
        })
    }

    /// If a census `shows_steady_state`, its moment is the one to judge, unless the user chose
    /// another.
    pub fn survey(
        &self,
        shows_steady_state: bool,
        heap: &HeapState,
        meta: &Metadata,
        symbols: &Symbols,
    ) -> Result<Scene> {
        let steady = self.steady.as_ref().or(shows_steady_state.then_some(&self.end));
        let likely = self.chosen.as_ref().or(steady).unwrap_or(&self.worst);
        let mut by_stack = StackTotals::default();
        let states = self.states(heap, meta, likely, meta.has.stacks.then_some(&mut by_stack))?;
        let state = |index: usize| states[index].clone();
        let moments = Moments {
            peak_heap: state(0),
            worst: state(1),
            end: state(2),
            chosen: self.chosen.as_ref().map(|_| state(3)),
        };
        let torn_down = self.worst.left_out_teardown(heap);
        let (state, problem) = match steady.filter(|_| self.chosen.is_none()) {
            Some(_) => (&states[states.len() - 1], None),
            None => estimate::pick_moment(&moments, torn_down, meta),
        };
        if let Some(picked) = self.of(&state.moment)
            && picked.moment() != likely.moment()
            && meta.has.stacks
        {
            by_stack = StackTotals::default();
            by_stack.add_snapshot(&picked.snapshot(heap)?, meta, |_| true);
        }
        let focus = Focus {
            moment: state.moment.clone(),
            pools: state.pools(meta, symbols),
            pinning_sites: meta.has.stacks.then(|| rank(&by_stack, symbols, Key::Pinned)),
        };
        Ok(Scene { state: state.clone(), problem, by_stack, torn_down, moments, focus })
    }

    pub fn of(&self, moment: &Moment) -> Option<&Finder> {
        self.all().find(|finder| finder.moment() == moment)
    }
}
