//! The live blocks, found by address, in about 50 bytes each.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use tracemalloc_trace::Event;

/// No machine gives a larger block. Larger sizes are read as this, so that sums cannot overflow.
pub const MAX_BLOCK_SIZE: u64 = 1 << 47;

/// Ids are small and are reused, so they can index a `Vec` of whatever else a measure keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct BlockId(u32);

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
    /// How many holds keep it although it has ended; [`LIVE`] until then.
    keepers: u8,
}

const LIVE: u8 = u8::MAX;

impl Block {
    #[inline]
    pub(super) fn new(event: &Event, born: u64) -> Block {
        let Event { address, slack, stack, thread, pool, align_log2, .. } = *event;
        let requested = event.size.min(MAX_BLOCK_SIZE);
        Block { address, requested, born, slack, stack, thread, pool, align_log2, keepers: LIVE }
    }

    /// Header and rounding included.
    #[inline]
    pub fn allocated(&self) -> u64 {
        self.requested + u64::from(self.slack)
    }
}

#[derive(Default)]
pub(super) struct Blocks {
    slots: Vec<Block>,
    free_slots: Vec<BlockId>,
    /// Each entry keeps its address's hash, so that growing the table need not visit the slots.
    by_address: HashTable<(u32, BlockId)>,
}

#[inline]
fn short_hash(address: u64) -> u32 {
    let product = u128::from(address) * 0x9e37_79b9_7f4a_7c15;
    ((product as u64 ^ (product >> 64) as u64) >> 32) as u32
}

/// The table takes its bucket from the low bits and its tag from the high ones.
#[inline]
fn table_hash(short: u32) -> u64 {
    u64::from(short) << 32 | u64::from(short)
}

impl Blocks {
    #[inline]
    pub fn get(&self, id: BlockId) -> &Block {
        &self.slots[id.index()]
    }

    #[inline]
    pub fn find(&self, address: u64) -> Option<BlockId> {
        let hash = short_hash(address);
        let matches =
            |entry: &(u32, BlockId)| entry.0 == hash && self.get(entry.1).address == address;
        self.by_address.find(table_hash(hash), matches).map(|entry| entry.1)
    }

    pub fn live(&self) -> impl Iterator<Item = (BlockId, &Block)> {
        (0..).map(BlockId).zip(&self.slots).filter(|(_, block)| block.keepers == LIVE)
    }

    /// Returns the new id, and that of any block it displaces, which is then unlinked.
    #[inline(always)]
    pub fn insert(&mut self, block: Block) -> (BlockId, Option<BlockId>) {
        let id = self.free_slots.pop().unwrap_or(BlockId(self.slots.len() as u32));
        match self.slots.get_mut(id.index()) {
            Some(slot) => *slot = block,
            None => self.slots.push(block),
        }
        let hash = short_hash(block.address);
        let matches = |entry: &(u32, BlockId)| {
            entry.0 == hash && self.slots[entry.1.index()].address == block.address
        };
        match self.by_address.entry(table_hash(hash), matches, |entry| table_hash(entry.0)) {
            Entry::Occupied(mut entry) => (id, Some(std::mem::replace(&mut entry.get_mut().1, id))),
            Entry::Vacant(entry) => {
                entry.insert((hash, id));
                (id, None)
            }
        }
    }

    /// Forgets the address. The slot stays in use until [`Blocks::retire`].
    #[inline(always)]
    pub fn unlink(&mut self, address: u64) -> Option<BlockId> {
        let hash = short_hash(address);
        let matches = |entry: &(u32, BlockId)| {
            entry.0 == hash && self.slots[entry.1.index()].address == address
        };
        Some(self.by_address.find_entry(table_hash(hash), matches).ok()?.remove().0.1)
    }

    /// Ends an unlinked block. Its slot is reused once `keepers` holds have let go of it.
    #[inline(always)]
    pub fn retire(&mut self, id: BlockId, keepers: u8) {
        self.slots[id.index()].keepers = keepers;
        if keepers == 0 {
            self.free_slots.push(id);
        }
    }

    pub fn let_go(&mut self, id: BlockId) {
        self.retire(id, self.get(id).keepers - 1);
    }
}
