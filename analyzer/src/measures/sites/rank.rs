//! Merges the stacks that share a site.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::rc::Rc;

use foldhash::HashMap;
use serde::{Serialize, Serializer};

use super::{Key, StackTotals, Usage};
use crate::symbols::{Frame, NO_STACK, Symbols};
use crate::words::place;

/// A line of code that allocates, and the memory that it is charged with.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
pub struct Site {
    /// `module+0xoffset` where the name is unknown.
    #[serde(serialize_with = "null_without_stack")]
    pub function: String,
    /// The source file, if there is debug information.
    pub file: Option<String>,
    /// The line in that file.
    pub line: Option<u32>,
    /// The path of the program or library.
    pub module: Option<String>,
    /// What it is charged with: its share of a finding, or what the sites are ranked by.
    pub bytes: u64,
    /// The site's live blocks, or its allocations for a cumulative key.
    pub count: u64,
    /// What its live blocks asked for.
    pub live_bytes: u64,
    /// The stacks that add to the key here, largest first.
    #[doc(hidden)]
    #[serde(skip)]
    pub stacks: Vec<(u32, Usage)>,
}

fn null_without_stack<S: Serializer>(function: &str, serializer: S) -> Result<S::Ok, S::Error> {
    (function != NO_STACK).then_some(function).serialize(serializer)
}

impl Site {
    /// A site with nothing charged to it.
    #[doc(hidden)]
    pub fn at(frame: &Frame) -> Site {
        Site {
            function: frame.function.clone(),
            file: frame.file.clone(),
            line: frame.line,
            module: Some(frame.module.clone()).filter(|module| !module.is_empty()),
            ..Site::default()
        }
    }

    /// `remember_key (survivors.c:10)`, with the library where there is no file.
    pub(crate) fn label(&self) -> String {
        place(&self.function, self.file.as_deref(), self.line, self.module.as_deref())
    }

    /// The number that `key` ranks by.
    #[doc(hidden)]
    pub fn weight(&self, key: Key) -> u64 {
        if key.counts_calls() { self.count } else { self.bytes }
    }
}

/// Largest first, without the sites that add nothing to `key`.
pub fn rank(totals: &StackTotals, symbols: &Symbols, key: Key) -> Vec<Site> {
    let mut by_frame: HashMap<u32, Site> = HashMap::default();
    for (stack, usage) in totals.stacks() {
        if usage.count(key) == 0 && usage.live_blocks == 0 {
            continue;
        }
        let frame = symbols.site(stack);
        let site = by_frame.entry(frame.id).or_insert_with(|| Site::at(&frame));
        site.bytes = site.bytes.saturating_add(usage.bytes(key));
        site.count += usage.count(key);
        site.live_bytes = site.live_bytes.saturating_add(usage.live_bytes);
        if usage.weight(key) > 0 {
            site.stacks.push((stack, *usage));
        }
    }
    let mut sites: Vec<Site> = by_frame.into_values().filter(|it| it.weight(key) > 0).collect();
    for site in &mut sites {
        site.stacks.sort_by_key(|(_, usage)| Reverse(usage.weight(key)));
    }
    let size = |site: &Site| Reverse((site.weight(key), site.bytes, site.count));
    sites.sort_by(|a, b| {
        (size(a), &a.function, &a.file, a.line, &a.module).cmp(&(
            size(b),
            &b.function,
            &b.file,
            b.line,
            &b.module,
        ))
    });
    sites
}

/// One function's share of something, over all its lines.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Share {
    pub amount: u64,
    /// The line with most of it.
    pub site: Site,
    largest: u64,
}

/// Sums `amount` under the `name` of each stack's site, to compare one run with another.
pub fn by_name(
    totals: &StackTotals,
    symbols: &Symbols,
    name: impl Fn(&Frame) -> String,
    amount: impl Fn(&Usage) -> u64,
) -> BTreeMap<String, Share> {
    let mut by_frame: BTreeMap<u32, (Rc<Frame>, u64)> = BTreeMap::new();
    for (stack, usage) in totals.stacks().into_iter().filter(|(_, usage)| amount(usage) > 0) {
        let frame = symbols.site(stack);
        let (_, sum) = by_frame.entry(frame.id).or_insert((frame, 0));
        *sum = sum.saturating_add(amount(usage));
    }
    let mut shares: BTreeMap<String, Share> = BTreeMap::new();
    for (frame, amount) in by_frame.into_values() {
        let name = name(&frame);
        let share = shares.entry(name.clone()).or_default();
        share.amount = share.amount.saturating_add(amount);
        if amount > share.largest {
            (share.largest, share.site) = (amount, Site { function: name, ..Site::at(&frame) });
        }
    }
    shares
}
