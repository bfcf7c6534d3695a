//! Searches for the smallest heap in which every allocation of a script succeeds.

use std::ops::ControlFlow;

use anyhow::Result;

use super::movable::MAX_COMPACTING_HEAP;
use super::player::Design;
use super::region::MAX_HEAP;
use crate::replay::report::SmallestHeap;
use crate::replay::script::Script;

/// Up to this many operations the search goes to the byte, and beyond to one part in a thousand.
const EXACT_OPERATIONS: u64 = 1_000_000;

/// A heap that is nearly full compacts at almost every allocation. It is given up once it has
/// moved this much, and this many times the bytes allocated.
const FREE_MOVES: u64 = 1 << 30;
const MOVES_PER_BYTE: u64 = 16;

#[derive(Clone, Copy, PartialEq)]
enum Trial {
    Completes,
    Fails,
    Thrashes,
    /// The machine ran short of memory, which says nothing about the size.
    Starves,
}

fn trial(script: &Script, design: Design, size: u64) -> Result<Trial> {
    let mut player = design.with_limit(size).build()?;
    let budget = script.totals.allocated.saturating_mul(MOVES_PER_BYTE).saturating_add(FREE_MOVES);
    let mut outcome = Trial::Completes;
    script.read(|batch| {
        for calls in batch.chunks(64) {
            if !calls.iter().all(|call| player.play(call)) {
                outcome = Trial::Fails;
            } else if player.compacting().is_some_and(|stats| stats.bytes_moved > budget) {
                outcome = Trial::Thrashes;
            } else {
                continue;
            }
            return ControlFlow::Break(());
        }
        ControlFlow::Continue(())
    })?;
    Ok(if player.ensure_not_starved().is_ok() { outcome } else { Trial::Starves })
}

/// Gallops up from the live bytes and then bisects. A limit can change where blocks go, so some
/// still smaller size may happen to work. `None` if the largest possible heap is too small, or the
/// machine is.
pub fn smallest_heap(script: &Script, design: Design) -> Result<Option<SmallestHeap>> {
    let largest = design.spec.compacting().map_or(MAX_HEAP, |_| MAX_COMPACTING_HEAP) as u64;
    let (mut too_small, mut cause) = (script.totals.peak_live.saturating_sub(1), Trial::Fails);
    let mut stride = (too_small / 16).max(16);
    let mut enough = loop {
        if too_small >= largest {
            return Ok(None);
        }
        let size = (too_small + stride).min(largest);
        match trial(script, design, size)? {
            Trial::Completes => break size,
            Trial::Starves => return Ok(None),
            outcome => (too_small, cause, stride) = (size, outcome, stride * 2),
        }
    };
    let resolution = if script.totals.operations <= EXACT_OPERATIONS { 0 } else { enough / 1000 };
    while enough - too_small > resolution.max(1) {
        let size = too_small.midpoint(enough);
        match trial(script, design, size)? {
            Trial::Completes => enough = size,
            Trial::Starves => return Ok(None),
            outcome => (too_small, cause) = (size, outcome),
        }
    }
    Ok(Some(SmallestHeap {
        bytes: enough,
        resolution_bytes: enough - too_small,
        limited_by_effort: cause == Trial::Thrashes,
    }))
}
