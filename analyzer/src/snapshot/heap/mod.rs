//! Reads glibc's heap from an image.
//!
//! [`Heap::read`] copies two words of each chunk, and is all that needs the process to stand still.
//! [`Heap::find_cached`] then works on the copy.

mod arenas;
mod caches;
mod chunks;
mod mapped;
#[cfg(test)]
mod tests;

use std::cell::RefCell;
use std::ops::Range;

use tracemalloc_glibc::{Layout, MainArena, Version, chunk, find_main_arena};

use super::image::{Image, Reader};
use crate::input::Ranges;
use crate::words::{bytes, counted};

pub(crate) use arenas::Arena;
use chunks::Chunk;
pub(crate) use chunks::State;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Block {
    pub address: u64,
    pub usable: u64,
    /// Header included.
    pub allocated: u64,
    /// The arena's index; `None` for a block with a mapping of its own.
    pub arena: Option<usize>,
    pub state: State,
    pub first_word: u64,
}

#[derive(Clone)]
pub(crate) struct Heap {
    /// The main arena is the first.
    pub arenas: Vec<Arena>,
    mapped: Vec<Block>,
    layout: &'static Layout,
    /// The bytes of mapped blocks by glibc's own count.
    mapped_bytes: Option<u64>,
    /// In ascending order.
    stretches: Vec<chunks::Stretch>,
    /// Blocks that may be a thread's cache.
    caches: Vec<caches::Cache>,
}

pub(crate) fn main_arena(
    image: &dyn Image,
    data: Range<u64>,
    version: Version,
) -> Option<MainArena> {
    let reader = RefCell::new(Reader::new(image));
    let word = |address: usize| reader.borrow_mut().word(address as u64).map(|it| it as usize);
    find_main_arena(version, data.start as usize..data.end as usize, word)
}

impl Heap {
    /// `data` is libc's variables, and `readable` the memory that is worth searching.
    /// `None` if there is no main arena of this version.
    pub fn read(
        image: &dyn Image,
        readable: &Ranges,
        data: Range<u64>,
        version: Version,
    ) -> Option<Heap> {
        let main = main_arena(image, data.clone(), version)?;
        let (layout, reader) = (main.layout, &mut Reader::new(image));
        let arenas = arenas::read_all(reader, layout, main.address as u64);

        let mut regions: Vec<_> = (0..)
            .zip(&arenas)
            .flat_map(|(index, arena)| arena.regions.iter().map(move |it| (index, it.clone())))
            .collect();
        regions.sort_by_key(|(_, region)| region.whole.start);
        regions.dedup_by(|(_, next), (_, kept)| next.whole.start < kept.whole.end);
        let mut walker = chunks::Walker { reader, readable, layout, caches: Vec::new() };
        let stretches =
            regions.iter().map(|(index, region)| walker.walk(*index, &arenas[*index], region));
        let (stretches, caches) = (stretches.collect(), walker.caches);

        let mapped_bytes = mapped::total(reader, data, arenas.first()?);
        let elsewhere = readable.without(&regions.into_iter().map(|it| it.1.whole).collect());
        let mapped = mapped::find(reader, &elsewhere, mapped_bytes);
        Some(Heap { arenas, mapped, layout, mapped_bytes, stretches, caches })
    }

    /// What is not known to be free counts as a block.
    pub fn blocks(&self) -> impl Iterator<Item = Block> {
        let taken =
            self.chunks().filter(|(_, it)| !matches!(it.state, State::Free | State::Cached));
        let in_arenas = taken.map(|(arena, Chunk { range, state, first_word })| Block {
            address: range.start + chunk::BLOCK as u64,
            usable: range.end - range.start - chunk::OVERHEAD as u64,
            allocated: range.end - range.start,
            arena: Some(arena),
            state,
            first_word,
        });
        in_arenas.chain(self.mapped.iter().copied())
    }

    /// Every chunk of the arenas but their tops, in ascending order, with its arena's index.
    fn chunks(&self) -> impl Iterator<Item = (usize, Chunk)> {
        self.stretches.iter().flat_map(|it| it.chunks().map(|chunk| (it.arena, chunk)))
    }

    pub fn ranges_of(&self, state: State) -> Ranges {
        let chunks = self.chunks().filter(|(_, chunk)| chunk.state == state);
        chunks.map(|(_, chunk)| chunk.range).collect()
    }

    /// What makes the result partial.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        let causes = [
            (State::Damaged, "is corrupt, or changed while it was read"),
            (State::Absent, "is swapped out, or not in the core file"),
        ];
        for (state, cause) in causes {
            let parts = self.ranges_of(state);
            if let Some(first) = parts.iter().next() {
                warnings.push(format!(
                    "{} of the heap {cause} ({}, from {:#x}); it counts as in use",
                    bytes(parts.bytes()),
                    counted(parts.iter().count() as u64, "place"),
                    first.start
                ));
            }
        }
        let lost = self.arenas.iter().map(Arena::bytes_not_found).fold(0, u64::saturating_add);
        let found: u64 = self.mapped.iter().map(|block| block.allocated).sum();
        let lost_mapped = self.mapped_bytes.unwrap_or(0).saturating_sub(found);
        for (lost, what) in [(lost, "its arenas"), (lost_mapped, "blocks with their own mapping")] {
            if lost > 0 {
                warnings.push(format!(
                    "glibc counts {} more in {what} than was found; the heap's size leaves that out",
                    bytes(lost)
                ));
            }
        }
        warnings
    }
}
