//! The account: every resident byte of one census, in parts that add up to RSS.
//!
//! The census says which pages are resident. The live blocks and the program's mappings say what
//! is on them. Each page goes to the first of these that claims it: a live block, a mapping of the
//! program's, a stack, static data, a cached chunk, the heap.

mod blocks;
mod estimator;
mod extent;
mod pools;
mod sampled;
mod series;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod tests_of_samples;

use std::ops::Range;

use foldhash::HashMap;
use serde::Serialize;

use crate::heap_state::{MappingKind, Mappings, PAGE, Snapshot, Totals};
use crate::input::{AreaKind, Census, Metadata, Ranges};

pub(crate) use estimator::{Estimator, Figure};
pub(crate) use extent::HeapExtent;
pub(crate) use pools::{PoolAccount, PoolState, pool_levels, pools_at};
pub(crate) use sampled::Estimated;
pub(crate) use series::{at_censuses, over_time};

/// Where a process's resident memory is. The tracer's own is left out.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Memory {
    /// When it was measured, in nanoseconds since the trace began.
    pub time_ns: u64,
    /// All resident bytes: the sum of the parts.
    pub rss_bytes: u64,
    /// All but the files and the shared memory.
    pub anonymous_bytes: u64,
    /// What malloc holds: its live, rounding, pinned, cached and releasable bytes.
    pub heap_bytes: u64,
    /// What the resident bytes are.
    pub parts: Parts,
    /// The bytes of the parts that lie in huge pages.
    pub huge_page_bytes: u64,
    /// In swap, and so in no part.
    pub swapped_bytes: u64,
    /// The releasable bytes at the tops of glibc's thread arenas, which `malloc_trim` leaves.
    pub arena_top_bytes: u64,
    /// Whether `parts.cached` was measured. If not, cached chunks count as pinned or releasable.
    pub caches_measured: bool,
    /// The share of the parts that lies in each of the program's own pools.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) pools: Vec<pools::PoolMemory>,
    /// `None` unless the trace is a sample.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) sample: Option<Estimated>,
}

/// Resident bytes by their use.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Parts {
    /// What the program asked malloc or a pool for and has not freed.
    pub live: u64,
    /// The headers and the rounding of those blocks.
    pub rounding: u64,
    /// Free bytes on pages that also hold a live block.
    pub pinned: u64,
    /// Freed blocks in glibc's per-thread caches and fastbins, and the pages that only they hold.
    pub cached: u64,
    /// Whole free pages that the allocator keeps.
    pub releasable: u64,
    /// Private memory that the program mapped itself.
    pub mappings: u64,
    /// Shared memory.
    pub shared: u64,
    /// The stacks of threads.
    pub stacks: u64,
    /// Static data, and the pages of files that the program has changed.
    pub data: u64,
    /// Code and other mapped files.
    pub files: u64,
    /// The rest.
    pub unexplained: u64,
}

impl Parts {
    /// The heap's free memory that is in RAM.
    pub(crate) fn free(&self) -> u64 {
        self.pinned + self.cached + self.releasable
    }

    /// Each part's key in JSON, and its bytes.
    pub fn named(&self) -> [(&'static str, u64); 11] {
        [
            ("live", self.live),
            ("rounding", self.rounding),
            ("pinned", self.pinned),
            ("cached", self.cached),
            ("releasable", self.releasable),
            ("mappings", self.mappings),
            ("shared", self.shared),
            ("stacks", self.stacks),
            ("data", self.data),
            ("files", self.files),
            ("unexplained", self.unexplained),
        ]
    }
}

/// The resident bytes that one stack is charged with.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Charge {
    /// The number of its blocks and mappings, and the bytes that they asked for, resident or not.
    pub count: u64,
    pub requested: u64,
    pub live: u64,
    pub rounding: u64,
    /// The part of `rounding` in blocks that have a mapping of their own.
    pub mapped_rounding: u64,
    pub pinned: u64,
    pub mappings: u64,
    pub shared: u64,
    /// These two are also counted in the fields above. [`Census`] defines them.
    pub blank: u64,
    pub copied: u64,
}

impl Charge {
    /// What the stack's own blocks and mappings hold.
    pub fn in_use(&self) -> u64 {
        self.live.saturating_add(self.mappings).saturating_add(self.shared)
    }
}

pub(crate) struct Account {
    pub memory: Memory,
    pub census: Census,
    pub by_stack: HashMap<u32, Charge>,
    /// The releasable pages, and the pages that hold only cached chunks. A sample has only the
    /// picked ones: see [`Account::scaled`].
    pub releasable: Ranges,
    pub cached: Ranges,
    pub totals: Totals,
    /// `None` unless the trace is a sample.
    pub estimator: Option<Estimator>,
    /// The program's own pools. Their bytes are counted in `memory`, but in no other field.
    pub pools: Vec<PoolAccount>,
}

/// The live blocks, the mappings and the heap's addresses at the time of a census.
pub(crate) struct Contents<'a> {
    pub snapshot: &'a Snapshot<'a>,
    pub mappings: &'a Mappings,
    pub extent: &'a HeapExtent,
}

impl Account {
    pub fn new(census: Census, contents: Contents, meta: &Metadata) -> Account {
        let Contents { snapshot, mappings, extent } = contents;
        let mut by_stack = HashMap::default();
        let (mut parts, occupied) = blocks::charge(snapshot, &census, meta, &mut by_stack);

        let mut unclaimed = census.resident.without(&occupied);
        let own = charge_mappings(mappings, &census, &unclaimed, &mut by_stack);
        let mut claim = |ranges: Ranges| {
            let claimed = unclaimed.intersection(&ranges);
            unclaimed = unclaimed.without(&ranges);
            claimed
        };
        let areas = |kinds: &[AreaKind]| census.areas_of(kinds);
        parts.mappings = claim(own).bytes();
        parts.stacks = claim(areas(&[AreaKind::Stack])).bytes();
        parts.data = claim(areas(&[AreaKind::Data, AreaKind::File])).bytes();
        let cached = census.cached.iter().flat_map(Ranges::iter);
        let cached = claim(cached.collect::<Ranges>().in_whole(meta.page_size()));
        parts.cached += cached.bytes();
        let releasable = claim(extent.ranges(&census, snapshot, meta));
        parts.releasable = releasable.bytes();
        // A process that was forked or attached to made mappings before its trace began, so its
        // unclaimed anonymous memory counts as mappings. A folded trace lists all its mappings.
        let is_only_folded = meta.past().is_some() && meta.process.forked_from.is_none();
        if snapshot.totals.has_inherited_blocks() && !is_only_folded {
            parts.mappings += claim(areas(&[AreaKind::Anonymous])).bytes();
        }

        let heap_bytes = parts.live + parts.rounding + parts.free();
        let explained = heap_bytes + parts.mappings + parts.stacks + parts.data;
        // The kernel's counters lag behind its page tables.
        let anonymous_bytes = census.anonymous_bytes.max(explained);
        parts.unexplained = anonymous_bytes - explained;
        (parts.files, parts.shared) = (census.file_bytes, census.shared_bytes);
        let memory = Memory {
            time_ns: snapshot.totals.time,
            rss_bytes: anonymous_bytes.saturating_add(parts.files).saturating_add(parts.shared),
            anonymous_bytes,
            heap_bytes,
            parts,
            huge_page_bytes: census.huge.bytes(),
            swapped_bytes: census.swapped_bytes,
            arena_top_bytes: releasable.intersection(&census.arena_tops).bytes(),
            caches_measured: census.cached.is_some(),
            pools: Vec::new(),
            sample: None,
        };
        let totals = snapshot.totals;
        let mut account = Account {
            memory,
            census,
            by_stack,
            releasable,
            cached,
            totals,
            estimator: None,
            pools: Vec::new(),
        };
        sampled::estimate(&mut account, &occupied, snapshot, meta);
        account
    }

    /// Scales `bytes` of the `releasable` or `cached` pages up to the whole heap, if this is a
    /// sample.
    pub fn scaled(&self, bytes: u64) -> u64 {
        self.estimator.as_ref().map_or(bytes, |estimator| (bytes as f64 * estimator.scale) as u64)
    }
}

/// Charges each mapping's resident bytes to its stack. Returns the addresses of all mappings.
fn charge_mappings(
    mappings: &Mappings,
    census: &Census,
    resident: &Ranges,
    by_stack: &mut HashMap<u32, Charge>,
) -> Ranges {
    for (range, mapping) in mappings.iter() {
        let charge = by_stack.entry(mapping.stack).or_default();
        charge.count += 1;
        charge.requested = charge.requested.saturating_add(range.end - range.start);
        charge.mappings += resident.bytes_within(range.clone());
        charge.blank += census.blank.bytes_within(range.clone());
        charge.copied += census.copied.bytes_within(range.clone());
        if mapping.kind == MappingKind::Shared {
            charge.shared = charge.shared.saturating_add(shared_within(census, range));
        }
    }
    mappings.iter().map(|(range, _)| range).collect()
}

/// The resident shared memory in `range`. A census has one figure for each area, which is divided
/// in proportion to length.
fn shared_within(census: &Census, range: Range<u64>) -> u64 {
    let first = census.areas.partition_point(|area| area.range.end <= range.start);
    let areas = census.areas[first..].iter().take_while(|area| area.range.start < range.end);
    let shares = areas.map(|area| {
        let overlap =
            area.range.end.min(range.end).saturating_sub(area.range.start.max(range.start));
        let length = area.range.end.saturating_sub(area.range.start).max(1);
        (u128::from(area.shared_resident_bytes) * u128::from(overlap) / u128::from(length)) as u64
    });
    shares.fold(0, u64::saturating_add)
}

fn whole_pages(range: Range<u64>) -> Range<u64> {
    range.start / PAGE * PAGE..range.end.div_ceil(PAGE).saturating_mul(PAGE)
}
