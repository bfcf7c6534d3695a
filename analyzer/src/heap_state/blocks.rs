//! The live blocks, found by address, in about 50 bytes each.

use std::hash::{BuildHasher, RandomState};
use std::hint::select_unpredictable;

use tracemalloc_trace::{Event, Op};

use super::block::{Block, BlockId};
use super::by_stack::{ByStack, Sums};

/// Points to a slot, and says in its lowest bit whether the chain goes on there. Few chains do, so
/// few of the slots' own links are ever read.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Link(u32);

impl Link {
    /// No slot has this id.
    const END: Link = Link(u32::MAX - 1);

    #[inline(always)]
    fn slot(self) -> usize {
        self.0 as usize >> 1
    }

    #[inline(always)]
    fn next(self, links: &[Link]) -> Link {
        if self.0 & 1 == 0 { Link::END } else { links[self.slot()] }
    }

    /// Puts slot `id` first on this chain.
    #[inline(always)]
    fn push(&mut self, id: u32, links: &mut [Link]) {
        let goes_on = *self != Link::END;
        if goes_on {
            links[id as usize] = *self;
        }
        *self = Link(id << 1 | u32::from(goes_on));
    }
}

const SLOTS_AT_ONCE: usize = 64;
const MIN_BUCKETS: usize = 1 << 10;
/// Up to this many buckets there are at least four to a block, so that few share one. Beyond it,
/// memory matters more, and two buckets serve up to three blocks.
const ROOMY_BUCKETS: usize = 1 << 22;

fn slots_served_by(buckets: usize) -> usize {
    if buckets < ROOMY_BUCKETS { buckets / 4 } else { buckets + buckets / 2 }
}

/// A chained hash table. Each slot is on its bucket's chain, kept by a hold, or free.
pub(super) struct Blocks {
    slots: Vec<Block>,
    /// By slot: the next on its chain.
    links: Vec<Link>,
    /// A power of two of them.
    buckets: Vec<Link>,
    free_slots: Vec<u32>,
    spread: Spread,
    /// Empty unless a measure has asked for it.
    pub by_stack: ByStack,
}

impl Default for Blocks {
    fn default() -> Blocks {
        Blocks {
            slots: Vec::new(),
            links: Vec::new(),
            buckets: vec![Link::END; MIN_BUCKETS],
            free_slots: Vec::new(),
            by_stack: ByStack::default(),
            spread: Spread {
                base: 0,
                bucket_bits: MIN_BUCKETS.ilog2(),
                seed: RandomState::new().hash_one(0),
            },
        }
    }
}

/// Lays the address space over the buckets in stretches that each go once round them, in order.
///
/// Programs mostly allocate and free neighbours together, so even a large table is then read from
/// the cache. And in a heap that fits one stretch, only the smallest blocks ever share a bucket.
#[derive(Clone, Copy)]
struct Spread {
    /// Where a stretch starts.
    base: u64,
    bucket_bits: u32,
    /// Keeps a crafted trace from filling one bucket.
    seed: u64,
}

impl Spread {
    #[inline(always)]
    fn bucket(self, address: u64) -> usize {
        const BYTES_PER_BUCKET: u64 = 32;
        let place = address.wrapping_sub(self.base) / BYTES_PER_BUCKET;
        let stretch = (place >> self.bucket_bits) ^ self.seed;
        let start = stretch.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - self.bucket_bits);
        (start + place) as usize & ((1 << self.bucket_bits) - 1)
    }
}

impl Blocks {
    #[inline(always)]
    pub fn bucket(&self, address: u64) -> usize {
        self.spread.bucket(address)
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
        find(&self.slots, &self.links, self.buckets[self.bucket(address)], address)
    }

    pub fn live(&self) -> impl Iterator<Item = (BlockId, &Block)> {
        (0..).map(BlockId).zip(&self.slots).filter(|(_, block)| block.is_live)
    }

    #[inline(always)]
    pub fn prefetch_block(&self, id: BlockId) {
        prefetch(&self.slots, id.index());
    }

    /// After it, that many insertions need no more memory and leave each address in its bucket.
    pub fn reserve(&mut self, count: usize) {
        if self.free_slots.len() < count {
            self.add_slots(count - self.free_slots.len());
        }
    }

    #[inline(never)]
    fn add_slots(&mut self, count: usize) {
        let ids = self.slots.len() as u32..(self.slots.len() + count) as u32;
        let unused = Block { is_live: false, ..Block::new(&Event::new(Op::Malloc, 0, 0), 0) };
        self.slots.resize(ids.end as usize, unused);
        self.links.resize(ids.end as usize, Link::END);
        self.free_slots.extend(ids.rev());
        while self.slots.len() >= slots_served_by(self.buckets.len()) {
            self.add_buckets();
        }
    }

    #[cold]
    fn add_buckets(&mut self) {
        let count = (self.buckets.len() * 8).min(ROOMY_BUCKETS).max(self.buckets.len() * 2);
        // The earliest slots have the lowest blocks, or nearly.
        let base = self.live().take(SLOTS_AT_ONCE).map(|(_, block)| block.address).min();
        self.spread = Spread { base: base.unwrap_or(0), bucket_bits: count.ilog2(), ..self.spread };
        self.buckets.clear();
        self.buckets.resize(count, Link::END);
        for (id, block) in self.slots.iter().enumerate().filter(|(_, block)| block.is_live) {
            let bucket = self.bucket(block.address);
            self.buckets[bucket].push(id as u32, &mut self.links);
        }
    }

    #[inline(always)]
    pub fn table(&mut self) -> Table<'_> {
        let Blocks { slots, links, buckets, free_slots, spread, by_stack } = self;
        Table { slots, links, buckets, free_slots, by_stack: by_stack.borrow(), spread: *spread }
    }

    /// Returns the new id, and that of any block it displaces, which is then unlinked.
    #[inline(always)]
    pub fn insert(&mut self, block: Block) -> (BlockId, Option<BlockId>) {
        if self.free_slots.is_empty() {
            self.add_slots(SLOTS_AT_ONCE);
        }
        let (bucket, mut table) = (self.bucket(block.address), self.table());
        let displaced = table.unlink_if(bucket, block.address, |_| true).map(|found| found.0);
        (table.insert(bucket, block), displaced)
    }

    /// Forgets the address. The caller then frees or keeps the block.
    #[inline(always)]
    pub fn unlink(&mut self, address: u64) -> Option<BlockId> {
        let bucket = self.bucket(address);
        Some(self.table().unlink_if(bucket, address, |_| true)?.0)
    }

    /// The block must be on no chain. Its slot stays as it is until it is freed.
    #[inline(always)]
    pub fn mark_ended(&mut self, id: BlockId) {
        self.slots[id.index()].is_live = false;
    }

    /// The block must be marked as ended.
    #[inline(always)]
    pub fn free(&mut self, id: BlockId) {
        self.free_slots.push(id.0);
    }
}

/// The table while it cannot grow, which lets a loop keep its parts in registers.
pub(super) struct Table<'a> {
    slots: &'a mut [Block],
    links: &'a mut [Link],
    buckets: &'a mut [Link],
    free_slots: &'a mut Vec<u32>,
    by_stack: Sums<'a>,
    spread: Spread,
}

impl Table<'_> {
    #[inline(always)]
    pub fn bucket(&self, address: u64) -> usize {
        self.spread.bucket(address)
    }

    /// Fetches the bucket `later`, and the first block of the bucket `sooner`, fetched before.
    #[inline(always)]
    pub fn prefetch(&self, later: usize, sooner: usize) {
        prefetch(self.buckets, later);
        // An empty chain fetches the first slot, which saves a branch.
        let first = self.buckets[sooner];
        prefetch(self.slots, select_unpredictable(first == Link::END, 0, first.slot()));
    }

    #[inline(always)]
    pub fn has(&self, bucket: usize, address: u64) -> bool {
        find(self.slots, self.links, self.buckets[bucket], address).is_some()
    }

    /// A slot must have been reserved.
    #[inline(always)]
    pub fn insert(&mut self, bucket: usize, block: Block) -> BlockId {
        const LOOK_AHEAD: usize = 12;
        let id = self.free_slots.pop().expect("a slot is reserved");
        if let Some(&later) = self.free_slots.get(self.free_slots.len().wrapping_sub(LOOK_AHEAD)) {
            prefetch(self.slots, later as usize);
        }
        self.by_stack.add(block.stack, block.requested);
        self.slots[id as usize] = block;
        self.buckets[bucket].push(id, self.links);
        BlockId(id)
    }

    #[inline(always)]
    pub fn unlink_if(
        &mut self,
        bucket: usize,
        address: u64,
        accept: impl FnOnce(&Block) -> bool,
    ) -> Option<(BlockId, &Block)> {
        let (mut previous, mut link) = (None, self.buckets[bucket]);
        while self.slots.get(link.slot())?.address != address {
            (previous, link) = (Some(link.slot()), link.next(self.links));
        }
        let block = Some(&self.slots[link.slot()]).filter(|block| accept(block))?;
        self.by_stack.subtract(block.stack, block.requested);
        let next = link.next(self.links);
        match previous {
            None => self.buckets[bucket] = next,
            Some(previous) => self.links[previous] = next,
        }
        Some((BlockId(link.slot() as u32), block))
    }
}

#[inline(always)]
fn find(slots: &[Block], links: &[Link], mut chain: Link, address: u64) -> Option<BlockId> {
    while slots.get(chain.slot())?.address != address {
        chain = chain.next(links);
    }
    Some(BlockId(chain.slot() as u32))
}

/// Starts to bring an item into the cache, from both lines if it can lie across two.
#[inline(always)]
fn prefetch<T>(items: &[T], index: usize) {
    let item = items.as_ptr().wrapping_add(index).cast::<u8>();
    crate::processor::prefetch(item);
    if size_of::<T>() > align_of::<T>() {
        crate::processor::prefetch(item.wrapping_add(size_of::<T>() - 1));
    }
}
