//! Finds the freed chunks that look as if they were in use: those in fastbins and threads' caches.

use tracemalloc_glibc::{Layout, chunk};

use super::{Chunk, Heap, State};
use crate::snapshot::image::Reader;

const BLOCK: u64 = chunk::BLOCK as u64;
/// A list of a cache is no longer than its counter can say.
const LONGEST_LIST: usize = 1 << 16;

/// A block that looks like a thread's cache. Only thread-local variables without a symbol point to
/// the real caches, so a candidate is accepted if its lists are consistent.
#[derive(Clone)]
pub(super) struct Cache {
    block: u64,
    lists: Vec<List>,
}

#[derive(Clone)]
struct List {
    bin: usize,
    first_block: u64,
    counter: usize,
}

/// A stretch, and a chunk's index in it.
type Place = (usize, usize);

impl Cache {
    #[cold]
    pub fn read(reader: &mut Reader, layout: &Layout, block: u64) -> Option<Cache> {
        let (fields, mut lists) = (&layout.tcache, Vec::new());
        for bin in 0..fields.bins {
            let first_block = reader.word(block + fields.head(bin) as u64)?;
            if first_block % chunk::ALIGNMENT as u64 != 0 {
                return None;
            }
            if first_block != 0 {
                lists.push(List { bin, first_block, counter: 0 });
            }
        }
        for list in &mut lists {
            let at = block + fields.counter(list.bin) as u64;
            list.counter = match fields.counter_len {
                1 => u8::from_le_bytes(reader.array(at)?).into(),
                _ => u16::from_le_bytes(reader.array(at)?).into(),
            };
        }
        (!lists.is_empty()).then_some(Cache { block, lists })
    }
}

impl Heap {
    /// Marks the chunks in fastbins and threads' caches as [`State::Cached`].
    pub fn find_cached(&mut self) {
        let fastbins = self.arenas.iter().flat_map(|arena| (0..).zip(arena.fastbins.clone()));
        for (bin, mut next) in fastbins.collect::<Vec<_>>() {
            let size = chunk::MIN_SIZE + chunk::ALIGNMENT * bin;
            // A marked chunk is no longer `InUse`, so a circular list ends too.
            while let Some(((stretch, index), chunk)) = self.in_use(next, Some(size)) {
                self.stretches[stretch].set(index, State::Cached);
                next = self.link(&chunk);
            }
        }
        // Real caches share no chunk, so they fit in this budget. It bounds the work on false ones.
        let mut steps_left = 4 * self.chunks().count();
        for cache in std::mem::take(&mut self.caches) {
            for (stretch, index) in self.members(&cache, &mut steps_left).unwrap_or_default() {
                self.stretches[stretch].set(index, State::Cached);
            }
        }
    }

    /// The chunks in the cache's lists. `None` unless most of the lists are consistent.
    fn members(&self, cache: &Cache, steps_left: &mut usize) -> Option<Vec<Place>> {
        let fields = &self.layout.tcache;
        self.in_use(cache.block - BLOCK, None)?;
        let (mut members, mut sound, mut capacity) = (Vec::new(), 0, None);
        for &List { bin, first_block, counter } in &cache.lists {
            let (mut list, mut next) = (Vec::new(), first_block);
            while let Some((place, chunk)) =
                self.in_use(next.wrapping_sub(BLOCK), fields.size_in(bin))
                && list.len() < LONGEST_LIST
            {
                *steps_left = steps_left.checked_sub(1)?;
                list.push(place);
                next = self.link(&chunk);
            }
            let is_counted = match fields.counts_down {
                true => *capacity.get_or_insert(counter + list.len()) == counter + list.len(),
                false => counter == list.len(),
            };
            sound += usize::from(next == 0 && is_counted);
            members.extend(list.into_iter().filter(|_| next == 0));
        }
        // A thread may have been halfway through a change to a list.
        (2 * sound > cache.lists.len()).then_some(members)
    }

    fn in_use(&self, start: u64, size: Option<usize>) -> Option<(Place, Chunk)> {
        let at = self.stretches.partition_point(|stretch| stretch.end <= start);
        let index = self.stretches.get(at)?.find(start)?;
        let chunk = self.stretches[at].get(index);
        let has_size = size.is_none_or(|size| chunk.range.end - start == size as u64);
        (chunk.state == State::InUse && has_size).then_some(((at, index), chunk))
    }

    fn link(&self, chunk: &Chunk) -> u64 {
        self.layout.reveal_link((chunk.range.start + BLOCK) as usize, chunk.first_word as usize)
            as u64
    }
}
