//! Decides which pages of each block to touch, and puts that into the script.

use std::collections::BTreeMap;

use anyhow::Result;
use foldhash::{HashMap, HashSet};

use super::profile::{Profile, Tally};
use super::{Shape, is_followed};
use crate::heap_state::PAGE;
use crate::input::Ranges;
use crate::replay::script::{Call, Script, Writer, slot_entry};

/// The blocks that are expected to be used alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Class {
    pub stack: u32,
    size_log2: u8,
}

impl Class {
    pub fn of(stack: u32, size: u64) -> Class {
        Class { stack, size_log2: size.ilog2() as u8 }
    }
}

/// What is remembered of each block that is followed.
pub(super) struct Story {
    pub class: Class,
    lead: u16,
    /// The bytes that were copied or kept when the block was outgrown or shrunk, and so were in
    /// use.
    pub handed_on: u64,
    /// The bytes that the program copied into it from a block that it had outgrown.
    pub copied_in: u64,
}

impl Story {
    pub fn new(class: Class, shape: Shape) -> Story {
        Story { class, lead: shape.lead as u16, handed_on: 0, copied_in: 0 }
    }
}

/// A block's resident pages in the first census that saw it.
pub(super) struct Sighting {
    pub own: Ranges,
    pub stale: Ranges,
}

#[derive(Default)]
pub struct Usage {
    /// In the order of allocation.
    pub(super) stories: Vec<Story>,
    pub(super) sightings: HashMap<usize, Sighting>,
    pub(super) tallies: BTreeMap<Class, Tally>,
    /// The stacks whose blocks were seen to be outgrown before they were full.
    pub(super) grow_with_gaps: HashSet<u32>,
}

impl Usage {
    /// Marks each block that is not touched whole, and adds its touches.
    pub fn apply(&self, script: &Script) -> Result<Script> {
        let profiles =
            self.tallies.iter().map(|(class, tally)| (*class, tally.profile())).collect();
        let (mut writer, mut next) = (Writer::new()?, 0);
        // By slot: the bytes of a partly touched block that are to be touched as it ends.
        let mut owed: Vec<u64> = Vec::new();
        script.for_each(|&call| {
            if !call.kind.is_operation() {
                return writer.push(call);
            }
            let on_lane = |touch| Call { lane: call.lane, ..touch };
            if let Some(in_use @ 1..) = owed.get_mut(call.slot as usize).map(std::mem::take) {
                let all = Call::touches(call.slot, 0, in_use.div_ceil(PAGE));
                all.for_each(|touch| writer.push(on_lane(touch)));
            }
            if !call.kind.allocates() || !is_followed(call.size) {
                return writer.push(call);
            }
            let (number, story) = (next, &self.stories[next]);
            next += 1;
            let shape = Shape { size: call.size, lead: story.lead.into() };
            let pages = self.touched(number, shape, writer.size_of(call.slot), &profiles);
            let Some(pages) = pages.filter(|it| it.bytes() < shape.all_pages().end) else {
                return writer.push(call);
            };
            writer.push(Call { traits: call.traits | Call::PARTLY_TOUCHED, ..call });
            shape.touches(call.slot, &pages).for_each(|touch| writer.push(on_lane(touch)));
            if !self.grow_with_gaps.contains(&story.class.stack) {
                *slot_entry(&mut owed, call.slot) = story.handed_on;
            }
        })?;
        writer.finish()
    }

    /// The pages to touch as a block begins; `None` for all. Realloc brings `old_size` bytes along.
    fn touched(
        &self,
        number: usize,
        shape: Shape,
        old_size: u64,
        profiles: &BTreeMap<Class, Profile>,
    ) -> Option<Ranges> {
        let guess = self.guess(number, shape, profiles);
        let new_pages = shape.pages(old_size.min(shape.size)..shape.size);
        let new = |pages: &Ranges| pages.within(new_pages.clone()).collect::<Ranges>();
        let pages = match (self.sightings.get(&number), guess) {
            (None, guess) => new(&guess?),
            (Some(seen), None) => seen.own.union(&new(&seen.stale)),
            (Some(seen), Some(guess)) => seen.own.union(&new(&seen.stale.intersection(&guess))),
        };
        // The copied bytes count as touched, even if the only census came in the middle of the
        // copy.
        let Story { class, copied_in, .. } = self.stories[number];
        let copied =
            (!self.grow_with_gaps.contains(&class.stack)).then(|| shape.pages(0..copied_in));
        Some(pages.iter().chain(copied).collect())
    }

    /// Guesses the touched pages from the profile of the block's class. Without one, it uses
    /// another size of the same stack: a smaller block touches as many bytes as that size does, and
    /// a larger block the same share. Both rules overestimate.
    fn guess(&self, number: usize, shape: Shape, all: &BTreeMap<Class, Profile>) -> Option<Ranges> {
        let Story { class, handed_on, .. } = self.stories[number];
        let first = |bytes: u64| [shape.pages(0..bytes.min(shape.size))].into_iter().collect();
        let of_stack = |found: &(&Class, &Profile)| found.0.stack == class.stack;
        match all.range(class..).next().filter(of_stack) {
            Some((found, profile)) if *found == class => Some(profile.guess(shape, number)),
            _ if (1..shape.size).contains(&handed_on) => Some(first(handed_on)),
            Some((_, larger)) => Some(first(larger.touched_bytes)),
            None => Some(all.range(..class).next_back().filter(of_stack)?.1.guess(shape, number)),
        }
    }
}

impl Shape {
    /// One write stands for each page, so as many are touched wherever the block comes to lie.
    pub(super) fn touches(self, slot: u32, pages: &Ranges) -> impl Iterator<Item = Call> {
        let runs = pages.iter().map(move |it| (self.lead + it.start, (it.end - it.start) / PAGE));
        runs.flat_map(move |(offset, count)| Call::touches(slot, offset, count))
    }
}
