//! Where in the tree of stacks each return address occurs, and what was asked for below it.

use std::cell::OnceCell;

use foldhash::HashMap;

use crate::input::{Location, Stacks};

/// How many stacks are kept for an address. That is enough to include its usual callers.
const MAX_KEPT: usize = 1000;

#[derive(Default)]
pub(super) struct Use {
    /// The first stacks that end at the address.
    pub stacks: Vec<u32>,
    pub count: u64,
}

pub(super) struct Uses {
    /// Sorted, so that the addresses of one function are neighbours.
    by_location: Vec<(Location, Use)>,
    sizes: OnceCell<HashMap<u32, (u64, u64)>>,
}

impl Uses {
    pub fn new(stacks: &Stacks) -> Uses {
        let mut uses: HashMap<Location, Use> = HashMap::default();
        for id in 0..stacks.id_limit() {
            let Some((location, _)) = stacks.split(id) else { continue };
            let known = uses.entry(location).or_default();
            known.stacks.extend((known.stacks.len() < MAX_KEPT).then_some(id));
            known.count += 1;
        }
        let mut by_location = Vec::from_iter(uses);
        by_location.sort_unstable_by_key(|entry| entry.0);
        Uses { by_location, sizes: OnceCell::new() }
    }

    /// Works out now what [`Uses::sizes`] would on its first call.
    pub fn with_sizes(self, stacks: &Stacks) -> Uses {
        Uses { sizes: sizes_with_callees(stacks).into(), ..self }
    }

    pub fn all(&self) -> impl Iterator<Item = (&Location, &Use)> {
        self.by_location.iter().map(|(location, uses)| (location, uses))
    }

    /// Those of `location`'s module.
    pub fn in_module(&self, location: Location) -> &[(Location, Use)] {
        let rest = &self.by_location
            [self.by_location.partition_point(|it| it.0.module < location.module)..];
        &rest[..rest.partition_point(|it| it.0.module == location.module)]
    }

    /// `location`, and its neighbours on both sides for as long as they `belong`.
    pub fn around(
        &self,
        location: Location,
        belongs: impl Fn(Location) -> bool,
    ) -> &[(Location, Use)] {
        let all = self.in_module(location);
        let at = all.partition_point(|it| it.0 < location);
        let before = all[..at].iter().rev().take_while(|it| belongs(it.0)).count();
        let after = all[at..].iter().take_while(|it| it.0 == location || belongs(it.0)).count();
        &all[at - before..at + after]
    }

    /// The least and the most that was asked for by `stack`, or by what it called.
    pub fn sizes(&self, stacks: &Stacks, stack: u32) -> Option<(u64, u64)> {
        self.sizes.get_or_init(|| sizes_with_callees(stacks)).get(&stack).copied()
    }
}

fn sizes_with_callees(stacks: &Stacks) -> HashMap<u32, (u64, u64)> {
    let mut all = HashMap::default();
    for (mut stack, (least, most)) in stacks.setting.sizes() {
        while let Some((_, caller)) = stacks.split(stack) {
            let known = all.entry(stack).or_insert((u64::MAX, 0));
            // A caller's range already holds its callee's.
            if known.0 <= least && most <= known.1 {
                break;
            }
            (*known, stack) = ((least.min(known.0), most.max(known.1)), caller);
        }
    }
    all
}
