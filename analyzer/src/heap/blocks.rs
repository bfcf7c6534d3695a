//! The live blocks, found by address, in about 50 bytes each.

use std::hash::{BuildHasher, RandomState};

use tracemalloc_trace::Event;

/// No machine gives a larger block. Larger sizes are read as this, so that sums cannot overflow.
pub const MAX_BLOCK_SIZE: u64 = 1 << 47;

/// Ids are small and are reused, so they can index a `Vec` of whatever else a measure keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct BlockId(pub(super) u32);

impl BlockId {
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Block {
    pub address: u64,
    pub requested: u64,
    /// The [`super::Totals::position`] of the event that began it.
    pub born: u64,
    pub slack: u32,
    pub stack: u32,
    pub thread: u32,
    pub pool: u16,
    pub align_log2: u8,
    /// [`LIVE`], [`GONE`], or the number of the hold that keeps it although it has ended.
    pub(super) keeper: u8,
}

pub(super) const LIVE: u8 = u8::MAX;
const GONE: u8 = LIVE - 1;
pub(super) const MAX_HOLDS: usize = GONE as usize;

impl Block {
    #[inline]
    pub(super) fn new(event: &Event, born: u64) -> Block {
        let Event { address, slack, stack, thread, pool, align_log2, .. } = *event;
        let requested = event.size.min(MAX_BLOCK_SIZE);
        Block { address, requested, born, slack, stack, thread, pool, align_log2, keeper: LIVE }
    }

    /// Header and rounding included.
    #[inline]
    pub fn allocated(&self) -> u64 {
        self.requested + u64::from(self.slack)
    }
}

const END: u32 = u32::MAX;
const MIN_BUCKETS: usize = 1 << 8;
/// Up to this many buckets, which fit in a cache, there are four to a block. Later there is one.
const ROOMY_BUCKETS: usize = 1 << 18;

/// A list of blocks that have ended, threaded through their links.
#[derive(Debug, Clone, Copy)]
pub(super) struct List(u32);

impl Default for List {
    fn default() -> List {
        List(END)
    }
}

/// A chained hash table. Each slot is on one chain: its bucket's, a hold's, or that of free slots.
pub(super) struct Blocks {
    slots: Vec<Block>,
    /// By slot: the next on its chain.
    links: Vec<u32>,
    /// A power of two of them.
    buckets: Vec<u32>,
    /// The number of slots at which the buckets double.
    grow_at: usize,
    free_slots: List,
    /// Keeps a crafted trace from filling one bucket.
    seed: u64,
}

impl Default for Blocks {
    fn default() -> Blocks {
        Blocks {
            slots: Vec::new(),
            links: Vec::new(),
            buckets: vec![END; MIN_BUCKETS],
            grow_at: MIN_BUCKETS / 4,
            free_slots: List::default(),
            seed: RandomState::new().hash_one(0),
        }
    }
}

impl Blocks {
    /// Blocks in the same 64 KiB get neighbouring buckets, in order. Programs mostly allocate and
    /// free neighbours together, so even a large table is then read from the cache.
    #[inline(always)]
    fn bucket(&self, address: u64) -> usize {
        const PLACE: u64 = 0xfff0;
        let product = u128::from((address & !PLACE) ^ self.seed) * 0x9e37_79b9_7f4a_7c15;
        let start = (product as u64 ^ (product >> 64) as u64) >> 24;
        (start + (address & PLACE) / 16) as usize & (self.buckets.len() - 1)
    }

    #[inline]
    pub fn get(&self, id: BlockId) -> &Block {
        &self.slots[id.index()]
    }

    /// One more than the largest id.
    pub fn id_limit(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    pub fn find(&self, address: u64) -> Option<BlockId> {
        let mut chain = List(self.buckets[self.bucket(address)]);
        std::iter::from_fn(|| self.pop(&mut chain)).find(|&id| self.get(id).address == address)
    }

    pub fn live(&self) -> impl Iterator<Item = (BlockId, &Block)> {
        self.slots().filter(|(_, block)| block.keeper == LIVE)
    }

    /// Ended blocks too.
    pub fn slots(&self) -> impl Iterator<Item = (BlockId, &Block)> {
        (0..).map(BlockId).zip(&self.slots)
    }

    #[inline(always)]
    pub fn prefetch_bucket(&self, address: u64) {
        prefetch(&self.buckets, self.bucket(address));
    }

    /// Worthwhile once the bucket is in the cache.
    #[inline(always)]
    pub fn prefetch_chain(&self, address: u64) {
        // An empty chain fetches the first slot, which saves a branch.
        let first = (self.buckets[self.bucket(address)] as i32).max(0) as usize;
        prefetch(&self.slots, first);
        prefetch(&self.links, first);
    }

    #[inline(always)]
    pub fn prefetch_block(&self, id: BlockId) {
        prefetch(&self.slots, id.index());
    }

    /// Returns the new id, and that of any block it displaces, which is then unlinked.
    #[inline(always)]
    pub fn insert(&mut self, block: Block) -> (BlockId, Option<BlockId>) {
        if self.slots.len() >= self.grow_at {
            self.grow();
        }
        let bucket = self.bucket(block.address);
        let displaced = self.unlink_from(bucket, block.address);
        let id = match self.free_slots.0 {
            END => {
                self.slots.push(block);
                self.links.push(self.buckets[bucket]);
                self.slots.len() as u32 - 1
            }
            id => {
                self.slots[id as usize] = block;
                self.free_slots.0 = self.links[id as usize];
                self.links[id as usize] = self.buckets[bucket];
                id
            }
        };
        self.buckets[bucket] = id;
        (BlockId(id), displaced)
    }

    #[cold]
    fn grow(&mut self) {
        let count = self.buckets.len() * 2;
        self.grow_at = if count < ROOMY_BUCKETS { count / 4 } else { count };
        self.buckets.clear();
        self.buckets.resize(count, END);
        for (id, block) in self.slots.iter().enumerate().filter(|(_, block)| block.keeper == LIVE) {
            let bucket = self.bucket(block.address);
            self.links[id] = std::mem::replace(&mut self.buckets[bucket], id as u32);
        }
    }

    /// Forgets the address. The caller then frees or keeps the block.
    #[inline(always)]
    pub fn unlink(&mut self, address: u64) -> Option<BlockId> {
        self.unlink_from(self.bucket(address), address)
    }

    #[inline(always)]
    fn unlink_from(&mut self, bucket: usize, address: u64) -> Option<BlockId> {
        let (mut previous, mut id) = (END, self.buckets[bucket]);
        loop {
            let block = self.slots.get(id as usize)?;
            let next = self.links[id as usize];
            if block.address == address {
                *self.links.get_mut(previous as usize).unwrap_or(&mut self.buckets[bucket]) = next;
                return Some(BlockId(id));
            }
            (previous, id) = (id, next);
        }
    }

    /// The block must be on no chain.
    #[inline(always)]
    pub fn free(&mut self, id: BlockId) {
        self.slots[id.index()].keeper = GONE;
        self.links[id.index()] = std::mem::replace(&mut self.free_slots.0, id.0);
    }

    /// The block must be on no chain.
    #[inline(always)]
    pub fn keep(&mut self, id: BlockId, keeper: u8, list: &mut List) {
        self.slots[id.index()].keeper = keeper;
        self.links[id.index()] = std::mem::replace(&mut list.0, id.0);
    }

    #[inline]
    pub fn pop(&self, list: &mut List) -> Option<BlockId> {
        let next = *self.links.get(list.0 as usize)?;
        Some(BlockId(std::mem::replace(&mut list.0, next)))
    }
}

/// Starts to bring an item into the cache.
#[inline(always)]
fn prefetch<T>(items: &[T], index: usize) {
    crate::processor::prefetch(items.as_ptr().wrapping_add(index).cast());
}
