//! Chooses among the events of a trace.

use std::io;
use std::ops::{ControlFlow, RangeInclusive};

use anyhow::{Result, bail};

use super::events::{Entry, is_ranged};
use crate::heap_state::{HeapState, Step, Totals};
use crate::input::Trace;
use crate::measures::moments::{Finder, Moment};
use crate::{Event, Op};

/// The default takes every event.
#[derive(Debug, Clone)]
pub struct Excerpt {
    pub filter: Filter,
    /// Of [`Entry::index`].
    pub positions: RangeInclusive<u64>,
    /// The most events to take.
    pub limit: u64,
}

impl Default for Excerpt {
    fn default() -> Excerpt {
        Excerpt { filter: Filter::default(), positions: 0..=u64::MAX, limit: u64::MAX }
    }
}

impl Excerpt {
    /// The events from one moment to another, both included. Any but a time takes a reading to find.
    pub fn between(trace: &Trace, from: Option<&Moment>, to: Option<&Moment>) -> Result<Excerpt> {
        let [first, last] = find(trace, [from, to])?;
        let is_reversed = match first.zip(last) {
            Some((Bound { position: Some(first), .. }, Bound { position: Some(last), .. })) => {
                first > last
            }
            Some((first, last)) => first.time > last.time,
            None => false,
        };
        if let Some((from, to)) = from.zip(to).filter(|_| is_reversed) {
            bail!("--from {from} comes after --to {to}; swap them");
        }
        let range = |end: fn(Bound) -> Option<u64>| {
            first.and_then(end).unwrap_or(0)..=last.and_then(end).unwrap_or(u64::MAX)
        };
        let times = range(|bound| bound.position.is_none().then_some(bound.time));
        Ok(Excerpt {
            filter: Filter { times, ..Filter::default() },
            positions: range(|bound| bound.position),
            ..Excerpt::default()
        })
    }

    /// `visit` also gets the totals after the event. Reading stops at its first error.
    pub fn for_each(
        &self,
        trace: &Trace,
        mut visit: impl FnMut(&Entry, &Totals) -> io::Result<()>,
    ) -> Result<()> {
        let (mut heap, mut remaining, mut outcome) =
            (HeapState::new(&trace.meta), self.limit, Ok(()));
        trace.read(|batch| {
            for event in batch {
                if remaining == 0
                    || outcome.is_err()
                    || heap.totals().position == *self.positions.end()
                {
                    return ControlFlow::Break(());
                }
                let (step, totals) = (heap.apply(event), heap.totals());
                if self.positions.contains(&totals.position) && self.filter.accepts(event, &step) {
                    outcome = visit(&Entry::new(event, &step, totals, &trace.meta), totals);
                    remaining -= 1;
                }
            }
            ControlFlow::Continue(())
        })?;
        Ok(outcome?)
    }
}

/// Many events share one time, so a moment that is an event goes by its position.
#[derive(Clone, Copy)]
struct Bound {
    time: u64,
    position: Option<u64>,
}

fn find(trace: &Trace, moments: [Option<&Moment>; 2]) -> Result<[Option<Bound>; 2]> {
    let (mut heap, mut bounds) = (HeapState::new(&trace.meta), [None; 2]);
    let mut searches = Vec::new();
    for (bound, moment) in bounds.iter_mut().zip(moments) {
        match moment {
            Some(&Moment::Time(time)) if trace.meta.has.time => {
                *bound = Some(Bound { time, position: None })
            }
            Some(moment) => searches.push((bound, Finder::new(moment, &trace.meta, &mut heap)?)),
            None => {}
        }
    }
    if !searches.is_empty() {
        heap.follow(trace, |heap, event| {
            heap.apply(event);
            searches.iter_mut().for_each(|(_, finder)| finder.after(event, heap));
        })?;
    }
    for (bound, finder) in searches {
        let Totals { time, position, .. } = *finder.totals(&heap)?;
        *bound = Some(Bound { time, position: Some(position) });
    }
    Ok(bounds)
}

/// An event must meet every condition that is set. An empty list sets none.
#[derive(Debug, Clone)]
pub struct Filter {
    pub ops: Vec<Op>,
    pub threads: Vec<u32>,
    pub sizes: Option<RangeInclusive<u64>>,
    pub times: RangeInclusive<u64>,
    /// The event names it, or begins or ends the block that it lies in.
    pub address: Option<u64>,
    pub only_failed: bool,
}

impl Default for Filter {
    fn default() -> Filter {
        Filter {
            ops: Vec::new(),
            threads: Vec::new(),
            sizes: None,
            times: 0..=u64::MAX,
            address: None,
            only_failed: false,
        }
    }
}

impl Filter {
    #[inline]
    pub fn accepts(&self, event: &Event, step: &Step) -> bool {
        let ended = step.ended.map(|(_, block)| (block.address, block.requested));
        let own = event.op.is_allocation() || event.op == Op::Inherited || is_ranged(event.op);
        let own = own.then_some((event.address, event.size));
        let has_size = |sizes: &RangeInclusive<u64>| {
            own.or(ended).is_some_and(|(_, size)| sizes.contains(&size))
        };
        let touches = |address: u64| {
            let holds = |&(start, size): &(u64, u64)| {
                start != 0 && address.checked_sub(start).is_some_and(|offset| offset < size.max(1))
            };
            event.released() == Some(address) || own.iter().chain(&ended).any(holds)
        };
        (self.ops.is_empty() || self.ops.contains(&event.op))
            && (self.threads.is_empty() || self.threads.contains(&event.thread))
            && self.times.contains(&event.time)
            && (!self.only_failed || event.failed())
            && self.sizes.as_ref().is_none_or(has_size)
            && self.address.is_none_or(touches)
    }
}
