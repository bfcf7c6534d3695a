//! The account at several censuses, from one reading of the trace.

use anyhow::Result;

use super::{Account, Contents, HeapExtent, Memory, pools_at};
use crate::heap_state::{HeapState, Totals};
use crate::input::{Trace, marks_census};

/// Calls `visit` with the account of each census whose index `is_wanted` accepts. `is_wanted` may
/// be asked twice about one census.
pub(crate) fn at_censuses(
    trace: &Trace,
    mut is_wanted: impl FnMut(usize, &Totals) -> bool,
    mut visit: impl FnMut(Account),
) -> Result<()> {
    let Some(censuses) = &trace.censuses else { return Ok(()) };
    let mut wanted = Vec::new();
    if trace.meta.own_pools().next().is_some() {
        follow(trace, &mut is_wanted, |index, _| {
            wanted.push(index);
            Ok(())
        })?;
    }
    let mut pools = pools_at(trace, &wanted)?.into_iter();
    follow(trace, &mut is_wanted, |index, (heap, extent)| {
        let contents =
            Contents { snapshot: &heap.snapshot_now(), mappings: heap.mappings(), extent };
        let pools = pools.next().unwrap_or_default();
        visit(Account::with_pools(censuses.get(index)?, contents, &trace.meta, pools));
        Ok(())
    })
}

fn follow(
    trace: &Trace,
    is_wanted: &mut impl FnMut(usize, &Totals) -> bool,
    mut visit: impl FnMut(usize, (&HeapState, &HeapExtent)) -> Result<()>,
) -> Result<()> {
    let count = trace.censuses.as_ref().map_or(0, |censuses| censuses.times().len());
    let (mut heap, mut extent) = (HeapState::new(&trace.meta), HeapExtent::new(&trace.meta));
    trace.try_for_each(|event| {
        let index = heap.totals().censuses as usize;
        heap.apply(event);
        extent.after(event);
        if marks_census(event) && index < count && is_wanted(index, heap.totals()) {
            visit(index, (&heap, &extent))?;
        }
        Ok(())
    })
}

/// At most `points` accounts, of evenly spaced censuses that end with the last.
///
/// Each account sorts the live blocks, so a very large heap gets fewer points.
pub(crate) fn over_time(trace: &Trace, points: usize) -> Result<Vec<Memory>> {
    const SORTED_BLOCKS: u64 = 50_000_000;
    let count = trace.censuses.as_ref().map_or(0, |censuses| censuses.times().len());
    let (step, mut series) = (count.div_ceil(points).max(1), Vec::new());
    let is_wanted = |index: usize, totals: &Totals| {
        let affordable = (SORTED_BLOCKS / totals.live_blocks.max(1)).max(2) as usize;
        (count - 1 - index).is_multiple_of(count.div_ceil(affordable).next_multiple_of(step))
    };
    at_censuses(trace, is_wanted, |account| series.push(account.memory))?;
    Ok(series)
}
