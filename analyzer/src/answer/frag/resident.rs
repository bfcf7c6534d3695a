//! The measures that need a trace with censuses, and the choice of the census to judge.

use anyhow::Result;

use super::finders::Finders;
use crate::Event;
use crate::heap_state::{HeapState, Stretch, Totals};
use crate::input::{Trace, marks_census};
use crate::measures::account::{self, Account, Contents, HeapExtent};
use crate::measures::moments::Finder;
use crate::measures::{bursts, doubling, steady, trend};

/// A shorter run may have had no census between its start and its teardown.
const SHORT_RUN_NANOS: u64 = 1_000_000_000;

pub(super) struct Tracker {
    steady: steady::Tracker,
    extent: HeapExtent,
    pub trend: trend::Tracker,
    pub bursts: bursts::Tracker,
    pub doubling: doubling::Tracker,
}

impl Tracker {
    /// `None` for a trace without a census.
    pub fn new(trace: &Trace, heap: &mut HeapState) -> Result<Option<Tracker>> {
        let (meta, Some(censuses)) = (&trace.meta, &trace.censuses) else { return Ok(None) };
        heap.sum_by_stack(meta.stacks.id_limit());
        let mut steady = steady::Tracker::new(censuses.times().len(), meta.complete(), heap);
        if meta.complete() {
            steady.in_pools = account::pool_levels(trace)?;
        }
        Ok(Some(Tracker {
            steady,
            extent: HeapExtent::new(meta),
            trend: trend::Tracker::of(meta),
            bursts: bursts::Tracker::default(),
            doubling: doubling::Tracker::new(meta),
        }))
    }

    #[inline]
    pub fn after(&mut self, event: &Event, heap: &mut HeapState) {
        self.extent.after(event);
        if trend::is_work(event, heap) {
            let &Totals { time, live_requested, .. } = heap.totals();
            self.trend.after_work(heap);
            self.steady.movement.note(time, heap.totals().live_allocated);
            self.bursts.note(time, live_requested, live_requested);
            self.doubling.after(event, heap.totals());
        } else if marks_census(event) {
            self.steady.note_census(heap);
        }
    }

    pub fn can_skip(&self, stretch: &Stretch) -> bool {
        let sizes = stretch.allocations.iter().fold(0, |bits, block| bits | block.size);
        u64::from(sizes) < doubling::LARGE_BUFFER
            && !self.doubling.is_waiting()
            && self.trend.can_skip_to(stretch.end.time)
    }

    pub fn skip(&mut self, stretch: &Stretch) {
        let (time, extremes) = (stretch.end.time, stretch.extremes);
        self.extent.after_all(stretch.events);
        self.trend.advance(time);
        self.steady.movement.note(time, stretch.end.live_allocated);
        self.bursts.note(time, extremes.lowest_live, extremes.highest_live);
    }

    /// The account of the census to judge, and whether it shows the heap of the judged moment.
    ///
    /// If that is a steady state before the end, `finders` get it.
    pub fn account(
        &self,
        trace: &Trace,
        heap: &HeapState,
        finders: Option<&mut Finders>,
    ) -> Result<Option<(Account, bool)>> {
        if let Some(chosen) = finders.as_ref().and_then(|finders| finders.chosen.as_ref()) {
            return self.account_near(trace, chosen.totals(heap)?);
        }
        let torn_down = finders.as_ref().is_some_and(|it| it.worst.left_out_teardown(heap));
        let (Some(held), Some(censuses)) = (self.steady.choose(torn_down), &trace.censuses) else {
            return Ok(None);
        };
        let (snapshot, level) = (heap.snapshot(held.hold), self.steady.levels[held.index]);
        let contents =
            Contents { snapshot: &snapshot, mappings: &held.mappings, extent: &self.extent };
        let pools = account::pools_at(trace, &[held.index])?.remove(0);
        let account = Account::with_pools(censuses.get(held.index)?, contents, &trace.meta, pools);
        let Some(finders) = finders.filter(|_| held.index + 1 < self.steady.levels.len()) else {
            return Ok(Some((account, level.stands_for(heap.totals()))));
        };
        let worst = finders.worst.totals(heap)?;
        let has_missed_it = account.pools.is_empty()
            && heap.totals().time < SHORT_RUN_NANOS
            && worst.position > snapshot.totals.position
            && !level.stands_for(worst);
        finders.steady = (!has_missed_it).then(|| Finder::of_hold(held.hold, heap));
        Ok(Some((account, !has_missed_it)))
    }

    /// Of the census before that moment or the one after. This reads the trace again.
    fn account_near(&self, trace: &Trace, then: &Totals) -> Result<Option<(Account, bool)>> {
        let (levels, next) = (&self.steady.levels, then.censuses as usize);
        let neighbours = next.saturating_sub(1)..(next + 1).min(levels.len());
        let nearest = neighbours.min_by_key(|&index| {
            (!levels[index].stands_for(then), levels[index].time.abs_diff(then.time))
        });
        let (Some(nearest), mut found) = (nearest, None) else { return Ok(None) };
        account::at_censuses(trace, |index, _| index == nearest, |account| found = Some(account))?;
        Ok(found.map(|account| (account, levels[nearest].stands_for(then))))
    }
}
