//! Finds the stacks whose freed blocks left the pages that are now releasable.

use std::ops::ControlFlow;

use anyhow::Result;
use foldhash::HashMap;

use crate::heap_state::PAGE;
use crate::input::{Ranges, Trace};

/// The most pages to probe. With more, each probe stands for several pages.
const MAX_STEPS: u64 = 1 << 20;

/// Charges each of `pages` to the stack of the last block that lay on it, among the first
/// `position` events.
pub(crate) fn by_last_stack(
    trace: &Trace,
    position: u64,
    pages: &Ranges,
) -> Result<HashMap<u32, u64>> {
    let step = (pages.bytes() / MAX_STEPS).next_multiple_of(PAGE).max(PAGE);
    // A page goes to the block that covers its middle byte, so a block's chance is in proportion to
    // its size.
    let probes: Vec<u64> =
        pages.iter().flat_map(|it| it.step_by(step as usize)).map(|page| page + PAGE / 2).collect();
    let mut owners: Vec<Option<u32>> = vec![None; probes.len()];
    let mut left = position;
    trace.read(|batch| {
        let batch = &batch[..batch.len().min(left as usize)];
        for event in batch.iter().filter(|event| event.acquired().is_some()) {
            let end = event.address.saturating_add(event.allocated());
            let covers_a_middle = end.saturating_sub(PAGE / 2 + 1) / PAGE
                != event.address.saturating_sub(PAGE / 2 + 1) / PAGE;
            if covers_a_middle {
                let first = probes.partition_point(|&probe| probe < event.address);
                let count = probes[first..].partition_point(|&probe| probe < end);
                owners[first..first + count].fill(Some(event.stack));
            }
        }
        left -= batch.len() as u64;
        if left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    let (mut by_stack, each) = (HashMap::default(), pages.bytes() / probes.len().max(1) as u64);
    owners.into_iter().flatten().for_each(|stack| *by_stack.entry(stack).or_default() += each);
    Ok(by_stack)
}
