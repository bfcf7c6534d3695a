//! The account of the pools that a program manages itself.
//!
//! A pool gets its memory from malloc or from mmap. So that this memory counts once, the pool's
//! resident bytes are removed from the census before the rest of the account is made.

use anyhow::Result;
use foldhash::HashMap;
use serde::Serialize;

use super::{Account, Charge, Contents, Memory, Parts, blocks};
use crate::Event;
use crate::heap_state::{HeapState, Totals};
use crate::input::{AreaKind, Census, Metadata, OwnPool, Ranges, Trace, marks_census};
use crate::measures::steady::{Movement, PoolsLevel};
use crate::measures::{bursts, trend};

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub(crate) struct PoolMemory {
    pub name: String,
    pub live: u64,
    pub rounding: u64,
    pub pinned: u64,
    pub releasable: u64,
}

impl PoolMemory {
    pub fn bytes(&self) -> u64 {
        self.live + self.rounding + self.pinned + self.releasable
    }
}

/// One pool at one census.
pub(crate) struct PoolAccount {
    pub memory: PoolMemory,
    pub keeps_whole_regions: bool,
    pub by_stack: HashMap<u32, Charge>,
    pub totals: Totals,
    pub trend: trend::Tracker,
    /// Whether the program works in bursts, and will soon use the pool's free memory again.
    pub is_reused: bool,
    resident: Ranges,
}

/// Follows one pool's events.
pub(crate) struct PoolState {
    /// Without the stacks.
    meta: Metadata,
    heap: HeapState,
    trend: trend::Tracker,
    bursts: bursts::Tracker,
    movement: Movement,
}

impl PoolState {
    /// `meta` is that of the pool's trace, or of the whole trace if the pool is new.
    pub fn new(pool: &OwnPool, meta: &Metadata) -> PoolState {
        let mut meta = meta.without_stacks();
        meta.show_pool(pool);
        let (heap, trend) = (HeapState::new(&meta), trend::Tracker::of(&meta));
        PoolState {
            meta,
            heap,
            trend,
            bursts: bursts::Tracker::default(),
            movement: Movement::default(),
        }
    }

    /// Call it before any event with a stack below `id_limit`.
    pub fn expect_stacks(&mut self, id_limit: u32) {
        self.heap.sum_by_stack(id_limit);
    }

    #[inline]
    pub fn take(&mut self, event: &Event) {
        self.heap.apply(event);
        if trend::is_work(event, &self.heap) {
            let &Totals { time, live_requested, .. } = self.heap.totals();
            self.trend.after_work(&self.heap);
            self.movement.note(time, PoolsLevel::height_of(self.heap.totals()));
            self.bursts.note(time, live_requested, live_requested);
        }
    }

    /// The pool's account at `census`. Bytes that one of the `earlier` pools has claimed are left
    /// out.
    pub fn account(&self, census: &Census, earlier: &[PoolAccount]) -> PoolAccount {
        let (snapshot, mut by_stack) = (self.heap.snapshot_now(), HashMap::default());
        let regions: Ranges = self.heap.mappings().iter().map(|region| region.0).collect();
        let mut cursor = regions.cursor();
        let extents =
            snapshot.blocks().map(|it| it.address..it.address.saturating_add(it.allocated()));
        let strays = extents.filter(|it| cursor.bytes_within(it.clone()) < it.end - it.start);
        let resident = census.resident.intersection(&regions.union(&strays.collect()));
        let resident = earlier.iter().fold(resident, |rest, pool| rest.without(&pool.resident));

        let (blank, copied) = (census.blank.clone(), census.copied.clone());
        let own = Census { resident, blank, copied, ..Census::default() };
        let (Parts { live, rounding, pinned, .. }, occupied) =
            blocks::charge(&snapshot, &own, &self.meta, &mut by_stack);
        let releasable = own.resident.without(&occupied).bytes();
        let (name, totals) = (self.meta.pool(0).name.clone(), snapshot.totals);
        PoolAccount {
            memory: PoolMemory { name, live, rounding, pinned, releasable },
            keeps_whole_regions: snapshot.regions.is_some(),
            by_stack,
            totals,
            trend: self.trend.clone(),
            is_reused: self.bursts.reuses(totals.time, totals.live_requested, pinned + releasable),
            resident: own.resident,
        }
    }
}

/// Reads each pool's events. At every census, calls `visit` with its index and the pool's state.
fn follow(trace: &Trace, mut visit: impl FnMut(usize, &PoolState) -> Result<()>) -> Result<()> {
    for pool in trace.meta.own_pools() {
        let events = trace.of_pool(pool)?;
        let (mut state, mut index) = (PoolState::new(pool, &events.meta), 0);
        state.expect_stacks(events.meta.stacks.id_limit());
        events.try_for_each(|event| {
            state.take(event);
            if marks_census(event) {
                visit(index, &state)?;
                index += 1;
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// The accounts of all pools at each census in `indices`, which must ascend.
pub(crate) fn pools_at(trace: &Trace, indices: &[usize]) -> Result<Vec<Vec<PoolAccount>>> {
    let mut accounts: Vec<Vec<_>> = indices.iter().map(|_| Vec::new()).collect();
    let Some(censuses) = &trace.censuses else { return Ok(accounts) };
    follow(trace, |index, state| {
        if let Ok(rank) = indices.binary_search(&index) {
            let account = state.account(&censuses.get(index)?, &accounts[rank]);
            accounts[rank].push(account);
        }
        Ok(())
    })?;
    Ok(accounts)
}

/// The level of all pools together at each census. Empty without pools.
pub(crate) fn pool_levels(trace: &Trace) -> Result<Vec<PoolsLevel>> {
    let mut levels = Vec::new();
    follow(trace, |index, state| {
        levels.resize(levels.len().max(index + 1), PoolsLevel::default());
        levels[index].add(state.heap.totals(), state.movement);
        Ok(())
    })?;
    Ok(levels)
}

impl Account {
    pub fn with_pools(
        mut census: Census,
        contents: Contents,
        meta: &Metadata,
        pools: Vec<PoolAccount>,
    ) -> Account {
        let theirs: Ranges = pools.iter().flat_map(|pool| pool.resident.iter()).collect();
        if theirs.is_empty() {
            return Account::new(census, contents, meta);
        }
        let areas = census.areas_of(&[AreaKind::Stack, AreaKind::Data, AreaKind::File]);
        let mappings = contents.mappings.iter().map(|mapping| mapping.0);
        let elsewhere = areas.iter().chain(mappings).collect();

        census.resident = census.resident.without(&theirs);
        census.anonymous_bytes = census.anonymous_bytes.saturating_sub(theirs.bytes());
        let mut account = Account::new(census, contents, meta);
        account.census.resident = account.census.resident.union(&theirs);
        account.memory.heap_bytes += theirs.without(&elsewhere).bytes();
        pools.iter().for_each(|pool| account.memory.add(pool.memory.clone()));
        Account { pools, ..account }
    }

    /// The charges of malloc, of the program's mappings and of every pool.
    pub fn all_charges(&self) -> impl Iterator<Item = (&u32, &Charge)> {
        // Skip the stacks that only allocated a pool's regions: their bytes went to the pool.
        let own = self.by_stack.iter().filter(|it| self.pools.is_empty() || it.1.in_use() > 0);
        own.chain(self.pools.iter().flat_map(|pool| &pool.by_stack))
    }
}

impl Memory {
    fn add(&mut self, pool: PoolMemory) {
        self.rss_bytes = self.rss_bytes.saturating_add(pool.bytes());
        self.anonymous_bytes = self.anonymous_bytes.saturating_add(pool.bytes());
        self.parts.live += pool.live;
        self.parts.rounding += pool.rounding;
        self.parts.pinned += pool.pinned;
        self.parts.releasable += pool.releasable;
        self.pools.push(pool);
    }

    pub(crate) fn parts_without_pools(&self) -> Parts {
        self.pools.iter().fold(self.parts, |parts, pool| Parts {
            live: parts.live - pool.live,
            rounding: parts.rounding - pool.rounding,
            pinned: parts.pinned - pool.pinned,
            releasable: parts.releasable - pool.releasable,
            ..parts
        })
    }
}
