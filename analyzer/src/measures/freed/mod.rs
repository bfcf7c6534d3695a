//! Finds the stacks whose freed blocks left the pages that are now releasable.

mod owners;

use std::ops::{ControlFlow, Range};

use anyhow::Result;
use foldhash::HashMap;

use crate::Event;
use crate::heap_state::PAGE;
use crate::input::{Ranges, Trace};

pub(crate) use owners::Owners;

/// The most pages to probe. With more, each probe stands for several pages.
const MAX_STEPS: u64 = 1 << 20;

/// The numbers of the pages whose middle byte lies in the event's block. A page goes to that block,
/// so a block's chance is in proportion to its size.
#[inline]
fn covered_pages(event: &Event) -> Range<u64> {
    let first_from = |address: u64| address.saturating_add(PAGE / 2 - 1) / PAGE;
    first_from(event.address)..first_from(event.address.saturating_add(event.allocated()))
}

/// Charges each of `pages` to the stack of the last block that lay on it, among the first
/// `position` events. It reads the trace again unless `known` has the answer.
pub(crate) fn by_last_stack(
    trace: &Trace,
    known: Option<&Owners>,
    position: u64,
    pages: &Ranges,
) -> Result<HashMap<u32, u64>> {
    let step = (pages.bytes() / MAX_STEPS).next_multiple_of(PAGE).max(PAGE);
    let probes: Vec<u64> =
        pages.iter().flat_map(|it| it.step_by(step as usize)).map(|page| page / PAGE).collect();
    let owners = match known.and_then(|known| known.at(position, &probes)) {
        Some(owners) => owners,
        None => read_owners(trace, position, &probes)?,
    };
    let (mut by_stack, each) = (HashMap::default(), pages.bytes() / probes.len().max(1) as u64);
    owners.into_iter().flatten().for_each(|stack| *by_stack.entry(stack).or_default() += each);
    Ok(by_stack)
}

/// `probes` are page numbers in ascending order.
fn read_owners(trace: &Trace, position: u64, probes: &[u64]) -> Result<Vec<Option<u32>>> {
    let (mut owners, mut left) = (vec![None; probes.len()], position);
    trace.read(|batch| {
        let batch = &batch[..batch.len().min(left as usize)];
        for event in batch {
            let pages = covered_pages(event);
            if !pages.is_empty() && event.acquired().is_some() {
                let first = probes.partition_point(|&probe| probe < pages.start);
                let count = probes[first..].partition_point(|&probe| probe < pages.end);
                owners[first..first + count].fill(Some(event.stack));
            }
        }
        left -= batch.len() as u64;
        if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    Ok(owners)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Op;

    #[test]
    fn one_reading_or_two_give_the_last_block_on_each_middle_byte() {
        for seed in 0..40 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let event = |stack| {
                let op = if rng.bool() { Op::Malloc } else { Op::Free };
                let size = rng.u64(..1 << rng.clone().u32(..21));
                Event { stack, ..Event::new(op, 16 * rng.u64(1..200_000), size) }
            };
            let events: Vec<Event> = (3..200).map(event).collect();
            let mut known = Owners::default();
            for (position, stretch) in (1..).zip(events.chunks(1)) {
                known.after(stretch, position);
            }
            let (trace, pages) = (Trace::of_events(events.clone()), 100 * PAGE..700 * PAGE);
            for position in [50, events.len() - 1, events.len()] {
                let mut expected = HashMap::default();
                for middle in pages.clone().skip(2048).step_by(4096) {
                    let covers = |it: &&Event| {
                        it.op == Op::Malloc && (it.address..it.address + it.size).contains(&middle)
                    };
                    if let Some(last) = events[..position].iter().rfind(covers) {
                        *expected.entry(last.stack).or_default() += PAGE;
                    }
                }
                for known in [None, Some(&known)] {
                    let pages = std::iter::once(pages.clone()).collect();
                    let found = by_last_stack(&trace, known, position as u64, &pages).unwrap();
                    assert_eq!(found, expected, "seed {seed}");
                }
            }
        }
    }

    #[test]
    fn a_vast_block_is_left_to_a_second_reading() {
        let mut known = Owners::default();
        known.after(&[Event::new(Op::Malloc, 4096, 1 << 46)], 1);
        assert_eq!(known.at(1, &[1]), None);
    }
}
