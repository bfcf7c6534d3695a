//! Finds what glibc's malloc holds back: its arenas' tops, its fastbins and each thread's cache.

use tracemalloc_glibc::chunk::{self, SizeWord};
use tracemalloc_glibc::{FASTBINS, HEAP_SPAN};

use crate::list::{List, Run};
use crate::memory::Memory;
use crate::{Malloc, Result};

/// Ends the walk of a damaged circle.
const MAX_ARENAS: usize = 1 << 14;
/// Past so many chunks, the caches count as unknown.
const MAX_CHUNKS: usize = 1 << 22;
const LINKS_PER_STEP: usize = 128;

/// The rest of one list of free chunks.
#[derive(Clone, Copy)]
pub(crate) struct Chain {
    next: u64,
    /// How far into a chunk the links point.
    link_offset: u8,
    /// The size of every chunk in the list; 0 if they differ.
    size: u16,
    /// The most chunks that are left, which ends a list that a race has bent into a circle.
    left: u32,
}

pub(crate) struct Caches<'a> {
    pub tops: List<'a, Run>,
    pub arenas: List<'a, u64>,
    /// In no order.
    pub cached: List<'a, Run>,
    /// The lists still to follow for the current thread or arena.
    pub chains: List<'a, Chain>,
    pub chunks: usize,
}

impl Caches<'_> {
    pub fn clear(&mut self) {
        self.tops.clear();
        self.arenas.clear();
        self.cached.clear();
        self.chains.clear();
        self.chunks = 0;
    }

    /// Adds one arena, and says whether it was the last.
    pub fn find_arena(&mut self, memory: &mut Memory, malloc: &Malloc) -> Result<bool> {
        let fields = &malloc.layout.arena;
        let Some(&last) = self.arenas.last() else {
            return self.arenas.push(malloc.main_arena).map(|()| false);
        };
        let next = memory.field(last, fields.next).filter(|&next| next != malloc.main_arena);
        let Some(arena) = next.filter(|_| self.arenas.len() < MAX_ARENAS) else { return Ok(true) };
        self.arenas.push(arena)?;
        if let Some(top) = memory.field(arena, fields.top)
            && let Some(size) = chunk_size(memory, top).filter(|&size| size < HEAP_SPAN as u64)
        {
            self.tops.push(Run::new(top, top + size))?;
        }
        Ok(false)
    }

    pub fn open_fastbins(
        &mut self,
        memory: &mut Memory,
        malloc: &Malloc,
        arena: u64,
    ) -> Result<()> {
        let Some(fastbins) = malloc.layout.arena.fastbins else { return Ok(()) };
        (0..FASTBINS).try_for_each(|bin| match memory.field(arena, fastbins + 8 * bin) {
            None | Some(0) => Ok(()),
            Some(next) => {
                let size = (chunk::MIN_SIZE + chunk::ALIGNMENT * bin) as u16;
                self.chains.push(Chain { next, link_offset: 0, size, left: u32::MAX })
            }
        })
    }

    /// Queues the lists of a thread's cache. The pointer to the cache is one of libc's few
    /// thread-local variables, so the words around `errno` are searched for it.
    pub fn open_thread(&mut self, memory: &mut Memory, malloc: &Malloc, thread: u64) -> Result<()> {
        const WORDS_AROUND: u64 = 16;
        let layout = &malloc.layout.tcache;
        let first =
            thread.wrapping_sub(malloc.errno_depth).saturating_sub(8 * WORDS_AROUND) / 8 * 8;
        let pointers: [u64; 2 * WORDS_AROUND as usize] =
            std::array::from_fn(|index| memory.field(first, 8 * index).unwrap_or(0));
        for cache in pointers {
            // A chunk may be a little larger than was asked for.
            let sizes = layout.chunk_size() as u64..(layout.chunk_size() + chunk::MIN_SIZE) as u64;
            let size = chunk_size(memory, cache.wrapping_sub(chunk::BLOCK as u64));
            if !size.is_some_and(|size| sizes.contains(&size)) {
                continue;
            }
            for bin in 0..layout.bins {
                let Some(next @ 1..) = memory.field(cache, layout.head(bin)) else { continue };
                let at = layout.counter(bin);
                let counter = memory.field(cache, at / 8 * 8).unwrap_or(0) >> (at % 8 * 8);
                let count = counter as u32 & ((1 << (8 * layout.counter_len)) - 1);
                let left = if layout.counts_down { u16::MAX.into() } else { count };
                let size = layout.size_in(bin).unwrap_or(0) as u16;
                self.chains.push(Chain { next, link_offset: chunk::BLOCK as u8, size, left })?;
            }
        }
        Ok(())
    }

    pub fn has_too_many(&self) -> bool {
        self.chunks > MAX_CHUNKS
    }

    /// Follows some links of the open chains.
    pub fn follow(&mut self, memory: &mut Memory, malloc: &Malloc) -> Result<()> {
        for _ in 0..LINKS_PER_STEP {
            let Some(chain) = self.chains.iter_mut().rfind(|chain| chain.left > 0) else {
                self.chains.clear();
                break;
            };
            match chain.advance(memory, malloc) {
                Some(chunk) => self.cached.add(chunk)?,
                None => chain.left = 0,
            }
            self.chunks += 1;
        }
        Ok(())
    }
}

impl Chain {
    /// `None` at the end, and at anything that is not a chunk of this list.
    fn advance(&mut self, memory: &mut Memory, malloc: &Malloc) -> Option<Run> {
        const LARGEST_CACHED: u64 = 8 << 20;
        let start = self.next.checked_sub(self.link_offset.into())?;
        let size = chunk_size(memory, start).filter(|&size| match self.size {
            0 => size <= LARGEST_CACHED,
            expected => size == expected.into(),
        })?;
        let link = start + chunk::FORWARD as u64;
        self.next = malloc.layout.reveal_link(link as usize, memory.word(link)? as usize) as u64;
        self.left -= 1;
        Some(Run::new(start, start + size))
    }
}

fn chunk_size(memory: &mut Memory, start: u64) -> Option<u64> {
    let start = Some(start).filter(|start| start.is_multiple_of(chunk::ALIGNMENT as u64))?;
    Some(SizeWord(memory.field(start, chunk::SIZE)? as usize).size() as u64)
}
