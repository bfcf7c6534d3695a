//! Walks the chunks of one region, and finds its way again past damage and missing pages.

use std::ops::Range;

use tracemalloc_glibc::Layout;
use tracemalloc_glibc::chunk::{self, SizeWord};

use super::arenas::{Arena, Region};
use super::caches::Cache;
use crate::input::Ranges;
use crate::snapshot::image::Reader;

const ALIGNMENT: u64 = chunk::ALIGNMENT as u64;
/// glibc closes a region with chunks of this size, which hold no block.
const FENCEPOST: u64 = 16;
/// How many sound headers in a row prove that a chunk starts at an address.
const PROOF: usize = 6;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum State {
    InUse,
    Free,
    /// In a thread's cache or a fastbin.
    Cached,
    /// No chunks: the headers here make no sense.
    Damaged,
    /// No chunks: the next header was not there to read.
    Absent,
    /// No chunks: the program took this with `sbrk` itself.
    Foreign,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Chunk {
    pub range: Range<u64>,
    pub state: State,
    /// The first word of the chunk's block; 0 if that is not resident.
    pub first_word: u64,
}

/// A chunk in 16 bytes. It ends where the next starts.
#[derive(Clone, Copy)]
struct Entry {
    /// The lowest bits hold the state.
    start: u64,
    first_word: u64,
}

impl Entry {
    fn start(self) -> u64 {
        self.start & !(ALIGNMENT - 1)
    }

    fn state(self) -> State {
        use State::*;
        [InUse, Free, Cached, Damaged, Absent, Foreign][(self.start % ALIGNMENT) as usize]
    }

    fn set(&mut self, state: State) {
        self.start = self.start() | state as u64;
    }
}

/// The chunks of one region.
#[derive(Clone)]
pub(super) struct Stretch {
    pub arena: usize,
    pub end: u64,
    entries: Vec<Entry>,
}

impl Stretch {
    pub fn chunks(&self) -> impl Iterator<Item = Chunk> {
        (0..self.entries.len()).map(|index| self.get(index))
    }

    #[inline]
    pub fn get(&self, index: usize) -> Chunk {
        let entry = self.entries[index];
        let end = self.entries.get(index + 1).map_or(self.end, |next| next.start());
        Chunk { range: entry.start()..end, state: entry.state(), first_word: entry.first_word }
    }

    pub fn find(&self, start: u64) -> Option<usize> {
        self.entries.binary_search_by_key(&start, |entry| entry.start()).ok()
    }

    pub fn set(&mut self, index: usize, state: State) {
        self.entries[index].set(state);
    }

    #[inline]
    fn push(&mut self, start: u64, state: State, first_word: u64) {
        self.entries.push(Entry { start: start | state as u64, first_word });
    }
}

pub(super) struct Walker<'a, 'b> {
    pub reader: &'a mut Reader<'b>,
    pub readable: &'a Ranges,
    pub layout: &'static Layout,
    pub caches: Vec<Cache>,
}

/// What a region's chunks have to keep to.
#[derive(Clone, Copy)]
struct Bounds {
    is_main: bool,
    /// The top chunk, or else the last fencepost.
    last: u64,
    end: u64,
}

impl Walker<'_, '_> {
    pub fn walk(&mut self, index: usize, arena: &Arena, region: &Region) -> Stretch {
        let end = region.whole.end / ALIGNMENT * ALIGNMENT;
        let has_top = (region.first_chunk..end).contains(&arena.top.start);
        let last = if has_top { arena.top.start } else { end.saturating_sub(FENCEPOST) };
        let bounds = Bounds { is_main: arena.is_main, last: last / ALIGNMENT * ALIGNMENT, end };
        let mut stretch = Stretch { arena: index, end: bounds.last, entries: Vec::new() };
        let cache_size = self.layout.tcache.chunk_size() as u64;

        let (mut at, mut previous_size) = (region.first_chunk, 0);
        loop {
            let header = header(self.reader, at);
            if let Some((stated, word)) = header
                && !word.previous_is_in_use()
                && stated == previous_size
                && let Some(previous) = stretch.entries.last_mut().filter(|_| stated != 0)
            {
                previous.set(State::Free);
            }
            // In a running process, chunks may have been cut from the top since it was read.
            if at >= bounds.last {
                return Stretch { end: at.min(end), ..stretch };
            }
            match header.and_then(|(_, word)| bounds.size(at, word)) {
                // In a running process, this chunk may have merged with the top since that was
                // read.
                Some(size) if at + size == end && has_top => return Stretch { end: at, ..stretch },
                Some(size) => {
                    let block = at + chunk::BLOCK as u64;
                    stretch.push(at, State::InUse, self.reader.word(block).unwrap_or(0));
                    if size.wrapping_sub(cache_size) <= ALIGNMENT {
                        self.caches.extend(Cache::read(self.reader, self.layout, block));
                    }
                    (at, previous_size) = (at + size, size);
                }
                None => {
                    let state = match header.map(|(_, word)| word.size() as u64) {
                        None => State::Absent,
                        Some(FENCEPOST) if at + FENCEPOST == bounds.last => State::Free,
                        Some(FENCEPOST) if arena.is_main => State::Foreign,
                        Some(_) => State::Damaged,
                    };
                    stretch.push(at, state, 0);
                    (at, previous_size) = (self.next_proven(at + ALIGNMENT, bounds), 0);
                }
            }
        }
    }

    #[cold]
    fn next_proven(&mut self, from: u64, bounds: Bounds) -> u64 {
        // A second reader follows the candidates, so that the first only moves upwards.
        let mut scout = Reader::new(self.reader.image);
        let parts = self.readable.within(from..bounds.last);
        let mut candidates = parts.flat_map(|part| {
            (part.start.next_multiple_of(ALIGNMENT)..part.end).step_by(chunk::ALIGNMENT)
        });
        let proven = candidates.find(|&at| {
            header(self.reader, at).is_some_and(|(_, word)| bounds.size(at, word).is_some())
                && bounds.is_proven(&mut scout, at)
        });
        proven.unwrap_or(bounds.last)
    }
}

/// The stated size of the chunk before, and the chunk's own size word.
#[inline]
fn header(reader: &mut Reader, chunk: u64) -> Option<(u64, SizeWord)> {
    let words = u128::from_le_bytes(reader.array(chunk)?);
    Some((words as u64, SizeWord((words >> 64) as usize)))
}

impl Bounds {
    /// `None` if no chunk at `at` can have this header.
    #[inline]
    fn size(self, at: u64, word: SizeWord) -> Option<u64> {
        let size = word.size() as u64;
        let fits = (chunk::MIN_SIZE as u64..=self.end - at).contains(&size)
            && size.is_multiple_of(ALIGNMENT);
        (fits && !word.is_mapped() && (word.is_in_main_arena() || !self.is_main)).then_some(size)
    }

    /// Whether a real chunk starts at `at`. Stale headers remain inside merged chunks, but a chain
    /// of them soon disagrees with a neighbour.
    fn is_proven(self, reader: &mut Reader, mut at: u64) -> bool {
        let mut previous_size = None;
        for _ in 0..PROOF {
            let Some((stated, word)) = header(reader, at) else { return false };
            if !word.previous_is_in_use() && previous_size.is_some_and(|size| size != stated) {
                return false;
            }
            if at >= self.last {
                return at == self.last;
            }
            let Some(size) = self.size(at, word) else { return false };
            (at, previous_size) = (at + size, Some(size));
        }
        true
    }
}
