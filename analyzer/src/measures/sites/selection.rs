//! Reads a trace for the totals of some of its blocks at one moment.

use std::ops::{ControlFlow, RangeInclusive};

use anyhow::{Result, bail};

use super::{Grouping, Key, StackTotals, Tracker};
use crate::heap_state::{Block, HeapState, Totals};
use crate::input::Trace;
use crate::measures::external::{self, Summary};
use crate::measures::moments::{Finder, Moment};
use crate::measures::waste::{self, Waste};

/// Which blocks count. The default takes them all.
#[derive(Debug, Clone, Default)]
pub struct Filter {
    /// The threads that allocated them; empty for any.
    pub threads: Vec<u32>,
    pub min_size: Option<u64>,
    pub max_size: Option<u64>,
    /// They were allocated after `from`, and up to `to`.
    pub from: Option<Moment>,
    pub to: Option<Moment>,
}

#[derive(Debug, Clone)]
pub struct Selection {
    pub at: Moment,
    pub filter: Filter,
    /// Whether to fill the cumulative keys, which takes a second reading for most moments.
    pub cumulative: bool,
    /// Whether to fill [`Observed::waste`].
    pub waste: bool,
}

/// The whole heap, whatever the filter.
#[derive(Debug, Clone)]
pub struct Observed {
    pub at_moment: Totals,
    pub waste: Option<Waste>,
    pub run: Summary,
}

impl Selection {
    /// The totals under each of `groupings`. Leaks are the blocks of the moment that never end.
    pub fn read<const N: usize>(
        &self,
        trace: &Trace,
        groupings: [Grouping; N],
    ) -> Result<(Observed, [StackTotals; N])> {
        self.read_with_leaks_of(trace, groupings, |_| true)
    }

    /// Only the stacks that `can_leak` accepts have leaks.
    pub fn read_with_leaks_of<const N: usize>(
        &self,
        trace: &Trace,
        groupings: [Grouping; N],
        mut can_leak: impl FnMut(u32) -> bool,
    ) -> Result<(Observed, [StackTotals; N])> {
        let Selection { at, filter, .. } = self;
        let (meta, mut heap) = (&trace.meta, HeapState::new(&trace.meta));
        let moments = [Some(at), filter.from.as_ref(), filter.to.as_ref()].into_iter().flatten();
        let finders = moments.map(|moment| Finder::new(moment, meta, &mut heap));
        let mut finders = finders.collect::<Result<Vec<_>>>()?;
        let mut run = external::Tracker::new(meta);
        let mut trackers = groupings.map(Tracker::by);
        let count_now = self.cumulative && *at == Moment::End && finders.len() == 1;
        heap.follow(trace, |heap, event| {
            finders.iter_mut().for_each(|finder| finder.before(event, heap));
            let step = heap.apply(event);
            finders.iter_mut().for_each(|finder| finder.after(event, heap));
            run.after(event, heap.totals());
            if count_now {
                for tracker in &mut trackers {
                    tracker.after_keeping(event, &step, heap, |block| filter.admits(block));
                }
            }
        })?;

        let born = filter.births(&finders, &heap)?;
        let snapshot = finders[0].snapshot(&heap)?;
        let position = snapshot.totals.position;
        let keep = |block: &Block| filter.admits(block) && born.contains(&block.born);
        for Tracker { totals, .. } in &mut trackers {
            totals.add_snapshot(&snapshot, meta, keep);
            totals.add_leaks(&heap, |block| {
                block.born <= position && keep(block) && can_leak(block.stack)
            });
        }
        let split = self.waste && Key::Pinned.is_known(meta);
        let waste = split.then(|| waste::split(&snapshot, meta).total);
        let observed =
            Observed { at_moment: snapshot.totals, waste, run: run.finish(heap.totals()) };
        drop(snapshot);
        drop(heap);

        if self.cumulative && !count_now {
            count_until(trace, position, &mut trackers, keep)?;
        }
        Ok((observed, trackers.map(|tracker| tracker.totals)))
    }
}

fn count_until(
    trace: &Trace,
    position: u64,
    trackers: &mut [Tracker],
    keep: impl Fn(&Block) -> bool,
) -> Result<()> {
    let mut heap = HeapState::new(&trace.meta);
    trace.read(|batch| {
        for event in batch {
            if heap.totals().position == position {
                return ControlFlow::Break(());
            }
            let step = heap.apply(event);
            trackers.iter_mut().for_each(|it| it.after_keeping(event, &step, &heap, &keep));
        }
        ControlFlow::Continue(())
    })
}

impl Filter {
    #[inline]
    fn admits(&self, block: &Block) -> bool {
        (self.threads.is_empty() || self.threads.contains(&block.thread))
            && (self.min_size.unwrap_or(0)..=self.max_size.unwrap_or(u64::MAX))
                .contains(&block.requested)
    }

    /// The positions at which a block must have been born. `finders` has the moment's own finder,
    /// then those of `from` and `to`.
    fn births(&self, finders: &[Finder], heap: &HeapState) -> Result<RangeInclusive<u64>> {
        let end = heap.totals();
        let position = |moment: &Moment, finder: &Finder| match moment {
            Moment::Time(nanos) if *nanos >= end.time => Ok(end.position),
            _ => finder.totals(heap).map(|totals| totals.position),
        };
        let first = self.from.as_ref().map(|from| position(from, &finders[1])).transpose()?;
        let last =
            self.to.as_ref().zip(finders.last()).map(|(to, it)| position(to, it)).transpose()?;
        if let (Some(from), Some(to)) = (&self.from, &self.to)
            && first > last
        {
            bail!("--from {from} comes after --to {to}; swap them");
        }
        Ok(first.map_or(0, |first| first + 1)..=last.unwrap_or(u64::MAX))
    }
}
