//! Finds each arena's memory.

use std::collections::HashSet;
use std::ops::Range;

use tracemalloc_glibc::chunk::{self, SizeWord};
use tracemalloc_glibc::{FASTBINS, HEAP_SPAN, HeapLayout, Layout};

use crate::snapshot::image::{ADDRESS_LIMIT, PAGE, Reader, mapping_at};

const SPAN: u64 = HEAP_SPAN as u64;
/// Each is a pool, whose id has 16 bits.
const MOST_ARENAS: usize = 1 << 15;

#[derive(Debug, Clone)]
pub(crate) struct Arena {
    pub address: u64,
    pub is_main: bool,
    /// For the main arena: whether it is the one range below the program break.
    pub is_contiguous: bool,
    /// The free chunk at its end.
    pub top: Range<u64>,
    /// The newest first.
    pub regions: Vec<Region>,
    /// The first chunk of each fastbin.
    pub(super) fastbins: Vec<u64>,
    /// What glibc says that it has from the system.
    stated_size: u64,
}

/// The program break, or one heap of another arena.
#[derive(Debug, Clone)]
pub(crate) struct Region {
    pub whole: Range<u64>,
    pub first_chunk: u64,
}

impl Arena {
    pub fn size(&self) -> u64 {
        self.regions.iter().map(|region| region.whole.end - region.whole.start).sum()
    }

    pub(super) fn bytes_not_found(&self) -> u64 {
        self.stated_size.saturating_sub(self.size())
    }
}

/// The arenas in the order of glibc's list. The walk stops at the first arena that it sees twice.
pub(super) fn read_all(reader: &mut Reader, layout: &Layout, main: u64) -> Vec<Arena> {
    let (mut arenas, mut seen, mut next) = (Vec::new(), HashSet::new(), Some(main));
    while let Some(address) = next.filter(|&at| at < ADDRESS_LIMIT && seen.insert(at))
        && arenas.len() < MOST_ARENAS
    {
        let Some(mut arena) = read(reader, layout, address, address == main) else { break };
        arena.regions = match arena.is_main {
            true => main_regions(reader, &arena),
            false => heaps(reader, layout, &arena),
        };
        // A damaged size must not reach past the memory that is there.
        arena.regions.retain(|it| it.whole.contains(&it.first_chunk));
        let end = arena.regions.first().map_or(0, |newest| newest.whole.end);
        arena.top.end = end.max(arena.top.start);
        arenas.push(arena);
        next = reader.word(address + layout.arena.next as u64);
    }
    arenas
}

fn read(reader: &mut Reader, layout: &Layout, address: u64, is_main: bool) -> Option<Arena> {
    let fields = &layout.arena;
    let mut field = |offset: usize| reader.word(address + offset as u64);
    let heads = fields.fastbins.into_iter().flat_map(|at| (at..).step_by(8).take(FASTBINS));
    let top = field(fields.top)? % ADDRESS_LIMIT;
    Some(Arena {
        address,
        is_main,
        is_contiguous: fields.is_contiguous(field(fields.lock_and_flags)? as usize),
        top: top..top,
        regions: Vec::new(),
        stated_size: field(fields.system_mem)?,
        fastbins: heads.map(field).collect::<Option<_>>()?,
    })
}

fn main_regions(reader: &mut Reader, arena: &Arena) -> Vec<Region> {
    let (mappings, top) = (reader.image.mappings(), arena.top.start);
    let Some(home) = mapping_at(mappings, top).filter(|_| arena.stated_size > 0) else {
        return Vec::new();
    };
    // Advice such as MADV_HUGEPAGE splits a mapping.
    let runs = mappings.chunk_by(|one, next| {
        one.range.end == next.range.start && one.is_private_memory() && next.is_private_memory()
    });
    let mut runs = runs.map(|run| run[0].range.start..run[run.len() - 1].range.end);
    let around = runs.find(|run| run.contains(&top)).unwrap_or(home.range.clone());

    // An overflow of the last block overwrites the top's size.
    let size = reader.word(top + chunk::SIZE as u64).map(|it| SizeWord(it as usize).size() as u64);
    let end = size.map(|size| top.saturating_add(size));
    let end = end.filter(|&end| end > top && end <= around.end && end % PAGE == 0);
    let end = end.unwrap_or(home.range.end);
    let region = |whole: Range<u64>| Region {
        first_chunk: whole.start.next_multiple_of(chunk::ALIGNMENT as u64),
        whole,
    };
    if arena.is_contiguous {
        return vec![region(end.saturating_sub(arena.stated_size).max(around.start)..end)];
    }
    // Once the break cannot move, glibc maps more memory, and keeps no list of it.
    let the_break = mappings.iter().find(|it| it.name.as_os_str() == "[heap]" && *it != home);
    let rest =
        arena.stated_size.saturating_sub(the_break.map_or(0, |it| it.range.end - it.range.start));
    let newest = end.saturating_sub(rest).max(around.start)..end;
    [newest].into_iter().chain(the_break.map(|it| it.range.clone())).map(region).collect()
}

fn heaps(reader: &mut Reader, layout: &Layout, arena: &Arena) -> Vec<Region> {
    let (mut regions, mut seen) = (Vec::new(), HashSet::new());
    let mut next = Some(arena.top.start / SPAN * SPAN);
    while let Some(heap) =
        next.filter(|&at| at % SPAN == 0 && at < ADDRESS_LIMIT && seen.insert(at))
    {
        let mut field = |offset: usize| reader.word(heap + offset as u64);
        let size = field(HeapLayout::SIZE).filter(|&size| size <= SPAN);
        let Some(size) = size.filter(|_| field(HeapLayout::ARENA) == Some(arena.address)) else {
            break;
        };
        let first_chunk = match arena.address / SPAN * SPAN == heap {
            true => layout.first_chunk(arena.address as usize) as u64,
            false => heap + layout.heap.len as u64,
        };
        regions.push(Region { whole: heap..heap + size, first_chunk });
        next = field(HeapLayout::PREVIOUS);
    }
    regions
}
