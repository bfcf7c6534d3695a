//! The ranking that `analyze sites` shows, and what was set apart from it.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Key, Site, StackTotals, Suppressions, Usage, rank};
use crate::heap_state::Totals;
use crate::input::{Metadata, StackEnd};
use crate::measures::moments::Moment;
use crate::symbols::Symbols;

#[derive(Debug, Clone, Default, Serialize)]
pub struct Amount {
    pub bytes: u64,
    pub count: u64,
}

impl Amount {
    /// The number that `key` ranks by.
    pub fn weight(&self, key: Key) -> u64 {
        if key.counts_calls() { self.count } else { self.bytes }
    }

    fn add(&mut self, usage: &Usage, key: Key) {
        self.bytes = self.bytes.saturating_add(usage.bytes(key));
        self.count += usage.count(key);
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Suppressed {
    pub pattern: String,
    #[serde(flatten)]
    pub amount: Amount,
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct SetApart {
    /// `None` unless they were looked for.
    pub runtime_leaks: Option<Amount>,
    pub suppressed: Vec<Suppressed>,
}

impl SetApart {
    /// Takes the stacks out of `totals` that are suppressed or, if asked, the runtimes' own.
    pub fn take(
        totals: &mut StackTotals,
        symbols: &Symbols,
        key: Key,
        suppressions: &Suppressions,
        runtime_leaks: bool,
    ) -> SetApart {
        let mut runtime_leaks = runtime_leaks.then(Amount::default);
        let mut by_pattern: BTreeMap<&str, Amount> = BTreeMap::new();
        let mut matching_rule = suppressions.matcher();
        totals.retain(|stack, usage| {
            if usage.count(key) == 0 {
                return true;
            }
            let pile = match &mut runtime_leaks {
                Some(pile) if symbols.is_kept_by_runtime(stack) => Some(pile),
                _ if suppressions.is_empty() => None,
                _ => matching_rule(&symbols.frames_to_match(stack))
                    .map(|it| by_pattern.entry(it).or_default()),
            };
            pile.map(|pile| pile.add(usage, key)).is_none()
        });
        let suppressed = by_pattern.into_iter();
        let suppressed = suppressed.map(|(it, amount)| Suppressed { pattern: it.into(), amount });
        SetApart { runtime_leaks, suppressed: suppressed.collect() }
    }
}

#[derive(Debug, Clone, Serialize)]
pub struct Listing {
    pub complete: bool,
    pub by: Key,
    pub at: String,
    pub time_ns: Option<u64>,
    /// Over all sites, listed or not.
    pub total: Amount,
    pub total_sites: usize,
    pub sites: Vec<Entry>,
    #[serde(flatten)]
    pub set_apart: SetApart,
}

#[derive(Debug, Clone, Serialize)]
pub struct Entry {
    #[serde(flatten)]
    pub site: Site,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub stacks: Vec<Stack>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Stack {
    #[serde(flatten)]
    pub amount: Amount,
    /// From malloc's caller outwards.
    pub frames: Vec<StackFrame>,
    /// `root`, `cut` where the unwinder could not go on, or `truncated` at the depth limit.
    pub end: &'static str,
}

#[derive(Debug, Clone, Serialize)]
pub struct StackFrame {
    pub function: String,
    pub file: Option<String>,
    pub line: Option<u32>,
    pub module: Option<String>,
}

impl Listing {
    pub fn new(
        totals: &StackTotals,
        symbols: &Symbols,
        key: Key,
        (moment, at_moment): (&Moment, &Totals),
        meta: &Metadata,
    ) -> Listing {
        let sites = rank(totals, symbols, key);
        let mut total = Amount::default();
        total.add(&totals.sum(), key);
        Listing {
            complete: meta.complete(),
            by: key,
            at: moment.to_string(),
            time_ns: meta.has.time.then_some(at_moment.time),
            total,
            total_sites: sites.len(),
            sites: sites.into_iter().map(|site| Entry { site, stacks: Vec::new() }).collect(),
            set_apart: SetApart::default(),
        }
    }

    /// Names each site's stacks, largest first. Those that read the same become one.
    pub fn add_stacks(&mut self, symbols: &Symbols) {
        for Entry { site, stacks } in &mut self.sites {
            let mut by_frames = BTreeMap::new();
            for (id, usage) in &site.stacks {
                let frames = symbols.frames(*id);
                let ids: Vec<u32> = frames.iter().map(|frame| frame.id).collect();
                let index = *by_frames.entry(ids).or_insert(stacks.len());
                if index == stacks.len() {
                    let frames = frames.iter().map(|frame| {
                        let Site { function, file, line, module, .. } = Site::at(frame);
                        StackFrame { function, file, line, module }
                    });
                    let end = match symbols.stacks().end(*id) {
                        StackEnd::Root => "root",
                        StackEnd::Cut => "cut",
                        StackEnd::Truncated => "truncated",
                    };
                    stacks.push(Stack { amount: Amount::default(), frames: frames.collect(), end });
                }
                stacks[index].amount.add(usage, self.by);
            }
            stacks.sort_by_key(|stack| std::cmp::Reverse(stack.amount.weight(self.by)));
        }
    }
}
