//! The data for the report's table of sites and its flame graph. Each entry has four [`Weights`].

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::rc::Rc;

use serde::Serialize;

use super::flame::{Flame, Tree};
use super::names::Names;
use crate::measures::sites::StackTotals;
use crate::symbols::{Frame, Symbols};
use crate::words::file_name;

const MAX_SITES: usize = 300;
const MAX_STACKS: usize = 3;
const MAX_DEPTH: usize = 32;

/// The totals by stack at the judged moment, at the peak of live bytes, and over the whole run.
#[derive(Default)]
pub(super) struct Charges {
    pub at_focus: StackTotals,
    pub at_peak: StackTotals,
    /// Includes the leaks.
    pub over_run: StackTotals,
}

/// Bytes pinned at the judged moment, bytes live at their peak, bytes leaked, and allocations.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
pub struct Weights(pub [u64; 4]);

impl Weights {
    pub(super) fn add(&mut self, other: Weights) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, more)| *sum = sum.saturating_add(more));
    }

    /// A sort key: the largest share that any of the four weights has of its `total`, descending.
    pub(super) fn rank(self, total: Weights) -> Reverse<u64> {
        // The bits of numbers that are not negative sort as the numbers do.
        let share = |(part, whole): (u64, u64)| (part as f64 / whole.max(1) as f64).to_bits();
        Reverse(self.0.into_iter().zip(total.0).map(share).max().unwrap_or(0))
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Sites {
    /// The functions and places that the rest refers to by index.
    pub names: Vec<String>,
    pub total: Weights,
    pub rows: Vec<Site>,
    pub rows_left_out: usize,
    pub flame: Flame,
}

/// Two indices into [`Sites::names`]: a function, and its `file:line` or else its library.
type Line = (u32, u32);

#[derive(Debug, Clone, Serialize)]
pub struct Site {
    /// The id of the site's [`Frame`].
    pub id: u32,
    pub line: Line,
    pub weights: Weights,
    /// The few stacks with the largest weights.
    pub stacks: Vec<Stack>,
    pub stacks_left_out: usize,
}

#[derive(Debug, Clone, Serialize)]
pub struct Stack {
    pub weights: Weights,
    /// From the site outwards.
    pub lines: Vec<Line>,
    pub lines_left_out: usize,
}

/// The stacks of one site.
struct Group {
    frame: Rc<Frame>,
    weights: Weights,
    stacks: Vec<(u32, Weights)>,
}

impl Charges {
    /// Each stack's four weights, in order of stack id.
    fn by_stack(&self) -> Vec<(u32, Weights)> {
        let focus =
            self.at_focus.stacks().into_iter().map(|(id, it)| (id, [it.pinned_bytes, 0, 0, 0]));
        let peak = self.at_peak.stacks().into_iter().map(|(id, it)| (id, [0, it.live_bytes, 0, 0]));
        let run = self.over_run.stacks().into_iter();
        let run = run.map(|(id, it)| (id, [0, 0, it.leaked_bytes, it.allocations]));
        let all = focus.chain(peak).chain(run);
        let mut by_stack: Vec<_> = all.map(|(stack, weights)| (stack, Weights(weights))).collect();
        by_stack.sort_by_key(|entry| entry.0);
        by_stack.dedup_by(|next, kept| {
            if next.0 == kept.0 {
                kept.1.add(next.1);
            }
            next.0 == kept.0
        });
        by_stack
    }
}

impl Sites {
    pub(super) fn new(charges: &Charges, symbols: &Symbols) -> Sites {
        let (mut tree, mut total) = (Tree::new(symbols), Weights::default());
        let mut groups: BTreeMap<u32, Group> = BTreeMap::new();
        for (stack, weights) in charges.by_stack() {
            tree.add(stack, weights);
            total.add(weights);
            let frame = symbols.site(stack);
            let group = groups.entry(frame.id);
            let group =
                group.or_insert(Group { frame, weights: Weights::default(), stacks: vec![] });
            group.weights.add(weights);
            group.stacks.push((stack, weights));
        }
        let mut groups: Vec<Group> = groups.into_values().collect();
        groups.sort_by_cached_key(|group| group.weights.rank(total));
        let (rows_left_out, mut names) = (groups.len().saturating_sub(MAX_SITES), Names::default());
        let rows = groups.into_iter().take(MAX_SITES);
        let rows = rows.map(|group| group.into_site(total, symbols, &mut names)).collect();
        let flame = tree.finish(&mut names);
        Sites { names: names.texts, total, rows, rows_left_out, flame }
    }
}

impl Group {
    fn into_site(mut self, total: Weights, symbols: &Symbols, names: &mut Names) -> Site {
        self.stacks.sort_by_cached_key(|(_, weights)| weights.rank(total));
        let stacks = self.stacks.iter().take(MAX_STACKS).map(|&(stack, weights)| {
            let frames = symbols.frames_from_site(stack);
            let lines = frames.iter().take(MAX_DEPTH).map(|frame| line(frame, names)).collect();
            Stack { weights, lines, lines_left_out: frames.len().saturating_sub(MAX_DEPTH) }
        });
        Site {
            id: self.frame.id,
            stacks: stacks.collect(),
            stacks_left_out: self.stacks.len().saturating_sub(MAX_STACKS),
            line: line(&self.frame, names),
            weights: self.weights,
        }
    }
}

fn line(frame: &Frame, names: &mut Names) -> Line {
    let place = match (frame.file.as_deref().map(file_name), frame.line) {
        (Some(file), Some(line)) => format!("{file}:{line}"),
        (Some(file), None) => file.into(),
        (None, _) if frame.named => file_name(&frame.module).into(),
        (None, _) => String::new(),
    };
    (names.index(&frame.function), names.index(&place))
}
