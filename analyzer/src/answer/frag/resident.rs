//! The measures that need a trace with censuses, and the choice of the census to judge.

use anyhow::Result;

use super::finders::Finders;
use crate::Event;
use crate::heap_state::{HeapState, Stretch, Totals};
use crate::input::{Trace, marks_census};
use crate::measures::account::{self, Account, Contents, HeapExtent, PoolAccount};
use crate::measures::moments::Finder;
use crate::measures::{bursts, doubling, freed, steady, trend};

/// A shorter run may have had no census between its start and its teardown.
const SHORT_RUN_NANOS: u64 = 1_000_000_000;

pub(super) struct Tracker {
    steady: steady::Tracker,
    extent: HeapExtent,
    pub trend: trend::Tracker,
    pub bursts: bursts::Tracker,
    pub doubling: doubling::Tracker,
    pub owners: freed::Owners,
}

/// The census to judge.
pub(super) struct Choice<'a> {
    index: usize,
    /// Whether the heap was the same at the census as at the judged moment.
    pub is_current: bool,
    /// The heap and the program's own pools at the census. Without them, the trace is read again.
    held: Option<(&'a steady::Held, Vec<PoolAccount>)>,
}

impl Tracker {
    /// `None` for a trace without a census.
    pub fn new(trace: &Trace, heap: &mut HeapState) -> Result<Option<Tracker>> {
        let (meta, Some(censuses)) = (&trace.meta, &trace.censuses) else { return Ok(None) };
        heap.sum_by_stack(meta.stacks.id_limit());
        let (count, before_stop) = (censuses.times().len(), steady::before_stop(&**censuses));
        let mut steady = steady::Tracker::new(count, meta.complete(), before_stop, heap);
        if meta.complete() || before_stop.is_some() {
            steady.in_pools = account::pool_levels(trace)?;
        }
        Ok(Some(Tracker {
            steady,
            extent: HeapExtent::new(meta),
            trend: trend::Tracker::of(meta),
            bursts: bursts::Tracker::default(),
            doubling: doubling::Tracker::new(meta),
            owners: freed::Owners::default(),
        }))
    }

    #[inline]
    pub fn after(&mut self, event: &Event, heap: &mut HeapState) {
        self.extent.after(event);
        self.owners.after(std::slice::from_ref(event), heap.totals().position);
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
        self.owners.after(stretch.events, stretch.end.position);
        self.trend.advance(time);
        self.steady.movement.note(time, stretch.end.live_allocated);
        self.bursts.note(time, extremes.lowest_live, extremes.highest_live);
    }

    /// Picks the census to judge. If that shows a steady state before the end, `finders` get that
    /// moment too.
    pub fn choose(
        &self,
        trace: &Trace,
        heap: &HeapState,
        finders: Option<&mut Finders>,
    ) -> Result<Option<Choice<'_>>> {
        if let Some(chosen) = finders.as_ref().and_then(|finders| finders.chosen.as_ref()) {
            return Ok(self.choose_near(chosen.totals(heap)?));
        }
        let torn_down = finders.as_ref().is_some_and(|it| it.worst.left_out_teardown(heap));
        let Some(held) = self.steady.choose(torn_down) else { return Ok(None) };
        let level = self.steady.levels[held.index];
        let pools = account::pools_at(trace, &[held.index])?.remove(0);
        let is_current = match finders.filter(|_| held.index + 1 < self.steady.levels.len()) {
            None => level.stands_for(heap.totals()),
            Some(finders) => {
                let worst = finders.worst.totals(heap)?;
                let missed_the_worst = pools.is_empty()
                    && heap.totals().time < SHORT_RUN_NANOS
                    && worst.position > heap.held_totals(held.hold).position
                    && !level.stands_for(worst);
                finders.steady = (!missed_the_worst).then(|| Finder::of_hold(held.hold, heap));
                !missed_the_worst
            }
        };
        Ok(Some(Choice { index: held.index, is_current, held: Some((held, pools)) }))
    }

    /// Picks the census just before the moment `then`, or the one just after.
    fn choose_near(&self, then: &Totals) -> Option<Choice<'_>> {
        let (levels, next) = (&self.steady.levels, then.censuses as usize);
        let neighbours = next.saturating_sub(1)..(next + 1).min(levels.len());
        let index = neighbours.min_by_key(|&index| {
            (!levels[index].stands_for(then), levels[index].time.abs_diff(then.time))
        })?;
        Some(Choice { index, is_current: levels[index].stands_for(then), held: None })
    }

    pub fn account(
        &self,
        Choice { index, held, .. }: Choice,
        trace: &Trace,
        heap: &HeapState,
    ) -> Result<Option<Account>> {
        let (Some((held, pools)), Some(censuses)) = (held, &trace.censuses) else {
            let mut found = None;
            account::at_censuses(trace, |at, _| at == index, |account| found = Some(account))?;
            return Ok(found);
        };
        let snapshot = &heap.snapshot(held.hold);
        let contents = Contents { snapshot, mappings: &held.mappings, extent: &self.extent };
        Ok(Some(Account::with_pools(censuses.get(index)?, contents, &trace.meta, pools)))
    }
}
