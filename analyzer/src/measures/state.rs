//! The heap at one moment: its waste, its holes, and what keeps each pool from shrinking.

use anyhow::Result;
use foldhash::HashMap;
use serde::{Serialize, Serializer};

use crate::heap_state::{Block, HeapState};
use crate::input::{Metadata, PoolKind};
use crate::measures::holes::{self, Holes};
use crate::measures::moments::{Aftermath, Finder, Moment};
use crate::measures::sites::{Site, StackTotals};
use crate::measures::waste::{self, Waste};
use crate::symbols::Symbols;

#[derive(Debug, Clone, Serialize)]
pub struct State {
    #[serde(skip)]
    pub moment: Moment,
    pub time_ns: Option<u64>,
    pub allocated_total: u64,
    pub live_blocks: u64,
    #[serde(flatten)]
    pub waste: Waste,
    /// The latest sample.
    pub rss_bytes: Option<u64>,
    /// The releasable bytes that RSS shows to be resident, and that stayed so.
    pub resident_releasable_bytes: Option<u64>,
    pub holes: Option<Holes>,
    #[serde(skip)]
    pub aftermath: Aftermath,
    /// By stack: the bytes of the holes of a page or more that lie right below its blocks.
    #[serde(skip)]
    pub bytes_below: HashMap<u32, u64>,
    /// How many events lead up to it.
    #[serde(skip)]
    pub(crate) position: u64,
    /// By pool id, with each one's top block.
    #[serde(skip)]
    pools: Vec<(Waste, Holes, Option<Block>)>,
}

/// An arena, the mmapped blocks, or an embedded heap.
#[derive(Debug, Clone, Serialize)]
pub struct Pool {
    pub name: String,
    #[serde(flatten)]
    pub waste: Waste,
    pub holes: Option<Holes>,
    /// The site of the highest block, below which the pool cannot shrink.
    pub top_site: Option<Site>,
}

impl State {
    /// Also fills `by_stack`. Everything is computed in one walk over the blocks, because a walk in
    /// address order misses the CPU's cache at nearly every block.
    pub(crate) fn new(
        finder: &Finder,
        heap: &HeapState,
        meta: &Metadata,
        mut by_stack: Option<&mut StackTotals>,
    ) -> Result<State> {
        let snapshot = finder.snapshot(heap)?;
        let totals = &snapshot.totals;
        let mut split = waste::Walk::new(&snapshot, meta);
        let mut holes = holes::Walk::new(&snapshot, meta);
        let charge = |by_stack: &mut Option<&mut StackTotals>, block: &Block, bytes| {
            by_stack.iter_mut().for_each(|by_stack| by_stack.add_pinned(block, bytes))
        };
        let mut bytes_below: HashMap<u32, u64> = HashMap::default();
        for block in snapshot.blocks() {
            by_stack.iter_mut().for_each(|by_stack| by_stack.add_live(block));
            split.add(block, &mut |block, bytes| charge(&mut by_stack, block, bytes));
            holes.add(block, &mut |bytes, above| {
                if bytes >= meta.page_size() {
                    let sum = bytes_below.entry(above.stack).or_default();
                    *sum = sum.saturating_add(bytes);
                }
            });
        }
        let split = split.finish(&mut |block, bytes| charge(&mut by_stack, block, bytes));
        let holes = holes.finish();
        let pools = holes.iter().enumerate().map(|(id, pool)| {
            let top = pool.top_block.copied();
            (split.pools.get(id).copied().unwrap_or_default(), pool.holes, top)
        });
        let aftermath = finder.aftermath(totals, heap);
        Ok(State {
            moment: finder.moment().clone(),
            time_ns: meta.has.time.then_some(totals.time),
            allocated_total: totals.allocated_total,
            live_blocks: totals.live_blocks,
            waste: split.total,
            rss_bytes: totals.rss.map(|rss| rss.total),
            resident_releasable_bytes: aftermath
                .resident_bytes
                .map(|resident| split.total.releasable_among(resident)),
            holes: holes::total(&holes, meta),
            aftermath,
            bytes_below,
            position: totals.position,
            pools: pools.collect(),
        })
    }

    /// Leaves out the arenas that do not exist yet.
    pub(crate) fn pools(&self, meta: &Metadata, symbols: &Symbols) -> Vec<Pool> {
        let site = |block: Block| site_of_block(symbols, block.stack, block.requested);
        let pools = self.pools.iter().zip(&meta.pools);
        pools
            .filter(|((waste, ..), pool)| waste.heap_bytes > 0 || pool.kind == PoolKind::Mapped)
            .map(|(&(waste, holes, top), pool)| Pool {
                name: pool.name.clone(),
                waste,
                holes: holes::has_layout(pool.kind).then_some(holes),
                top_site: top.filter(|_| meta.has.stacks).map(site),
            })
            .collect()
    }
}

/// A site that is charged with one block or request.
pub fn site_of_block(symbols: &Symbols, stack: u32, bytes: u64) -> Site {
    Site { bytes, count: 1, live_bytes: bytes, ..Site::at(&symbols.site(stack)) }
}

#[derive(Debug, Clone, Serialize)]
pub struct Moments {
    pub peak_heap: State,
    pub worst: State,
    pub end: State,
    /// The one that was asked for, if any.
    pub chosen: Option<State>,
}

/// Who holds what, at the moment that the diagnosis is about.
#[derive(Debug, Clone, Serialize)]
pub struct Focus {
    /// As `--at` names it.
    #[serde(serialize_with = "as_text")]
    pub moment: Moment,
    pub pools: Vec<Pool>,
    /// Largest first, with the bytes pinned in `bytes`. `None` without stacks.
    pub pinning_sites: Option<Vec<Site>>,
}

fn as_text<S: Serializer>(moment: &Moment, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(moment)
}
