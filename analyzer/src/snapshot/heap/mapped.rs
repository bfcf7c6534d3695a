//! Finds the blocks that have a mapping of their own. glibc counts them, but keeps no list.

use std::ops::Range;

use tracemalloc_glibc::chunk::{self, SizeWord};

use super::{Arena, Block, State};
use crate::input::Ranges;
use crate::snapshot::image::{PAGE, Reader};

const BLOCK: u64 = chunk::BLOCK as u64;

/// Finds glibc's `mmapped_mem` in `data`. In `struct malloc_par`, it is followed by its own peak
/// and then by `sbrk_base`, whose value is known.
pub(super) fn total(reader: &mut Reader, data: Range<u64>, main: &Arena) -> Option<u64> {
    let start = main.regions.last()?.whole.start;
    let arena = main.address..main.address + PAGE / 2;
    data.step_by(8).filter(|at| !arena.contains(at)).find_map(|at| {
        reader.word(at + 16).filter(|&word| word == start)?;
        let (total, peak) = (reader.word(at)?, reader.word(at + 8)?);
        (total <= peak && (total | peak) % PAGE == 0).then_some(total)
    })
}

/// Searches `pages` until it has `total` bytes.
pub(super) fn find(reader: &mut Reader, pages: &Ranges, total: Option<u64>) -> Vec<Block> {
    let private = reader.image.mappings().iter().filter(|it| it.is_private_memory());
    let areas: Ranges = private.map(|mapping| mapping.range.clone()).collect();
    let mut areas: Vec<_> = areas.iter().collect();
    let (mut blocks, mut missing) = (Vec::new(), total.unwrap_or(u64::MAX));

    // The kernel joins mappings that touch, so a block may also start in the middle of one.
    for searches_every_page in [false, true] {
        areas.sort_by_cached_key(|area| pages.bytes_within(area.clone()));
        for area in &mut areas {
            while let Some(next) = pages.within(area.clone()).next().filter(|_| missing > 0) {
                let start = next.start.next_multiple_of(PAGE);
                let block = block_at(reader, start)
                    .filter(|it| it.allocated <= area.end.saturating_sub(start));
                if block.is_none() && !searches_every_page {
                    break;
                }
                area.start = start + block.map_or(PAGE, |block| block.allocated);
                missing = missing.saturating_sub(block.map_or(0, |block| block.allocated));
                blocks.extend(block);
            }
        }
    }
    blocks.sort_by_key(|block| block.address);
    blocks
}

fn block_at(reader: &mut Reader, mapping: u64) -> Option<Block> {
    let plain = block_after(reader, mapping, 0)?;
    // memalign leaves the first header as it is, and writes another below an aligned address.
    let alignments = (5..=plain.allocated.ilog2()).map(|power| 1 << power);
    let mut leads = alignments.flat_map(|alignment| {
        let lead = (mapping + BLOCK).next_multiple_of(alignment) - BLOCK - mapping;
        [lead, lead + alignment].into_iter().take(if lead < chunk::MIN_SIZE as u64 { 2 } else { 1 })
    });
    leads.find_map(|lead| block_after(reader, mapping, lead)).or(Some(plain))
}

fn block_after(reader: &mut Reader, mapping: u64, lead: u64) -> Option<Block> {
    const ONLY_MAPPED: usize = 2;
    let chunk = mapping + lead;
    let offset = reader.word(chunk)? as usize;
    let word = SizeWord(reader.word(chunk + chunk::SIZE as u64)? as usize);
    let (size, mapping_len) = (word.size() as u64, chunk::mapping_len(offset, word) as u64);
    let is_header = chunk::offset_in_mapping(offset) as u64 == lead
        && word.0 % chunk::ALIGNMENT == ONLY_MAPPED
        && (BLOCK + 1..=mapping_len).contains(&size)
        && mapping_len < crate::input::MAX_BLOCK_SIZE
        && mapping_len.wrapping_sub(lead + size) <= BLOCK;
    is_header.then(|| Block {
        address: chunk + BLOCK,
        usable: size - BLOCK,
        allocated: mapping_len,
        arena: None,
        state: State::InUse,
        first_word: reader.word(chunk + BLOCK).unwrap_or(0),
    })
}
