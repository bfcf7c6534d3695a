//! Reorders finely interleaved threads into longer slices, since each switch of thread costs the
//! worker a context switch.
//!
//! Whatever the order, the calls on one block stay in sequence, and over every stretch the highest
//! live bytes stay within a tolerance of the true ones. A thread's own calls stay in sequence too,
//! except that a free may wait for another thread's allocation where two threads answer each other.

use std::ops::Range;

use crate::replay::script::{Call, Kind, MAX_LANES, SlotPool, Writer, slot_entry};

/// Calls are reordered within windows of this many.
const WINDOW: usize = 1 << 14;

/// The recorded order is kept while it needs at most `FREE_SWITCHES` switches, plus one per
/// `CALLS_PER_SWITCH` calls.
const FREE_SWITCHES: usize = 4096;
const CALLS_PER_SWITCH: usize = 256;

/// Frees are made to wait once slices would otherwise be shorter than this.
const SHORT_SLICE: usize = 32;

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Step {
    call: Call,
    /// The change of live bytes.
    growth: i64,
    /// The indices in the window of the previous call on this block, and of this lane's next call.
    follows: u32,
    next_in_lane: u32,
}

#[derive(Clone, Copy, Default)]
struct Block {
    slot: Option<u32>,
    size: u64,
    /// The number of its latest call in the whole script.
    latest: u64,
}

pub struct Slicer {
    pub writer: Writer,
    tolerance: i64,
    credit: usize,
    window: Vec<Step>,
    calls_before_window: u64,
    last_in_lane: Vec<u32>,
    /// By the slot in the script. A slot is not reused within a window, as that would chain
    /// unrelated blocks together.
    blocks: Vec<Block>,
    pool: SlotPool,
    resting: Vec<u32>,
}

impl Slicer {
    pub fn new(writer: Writer, peak_live: u64) -> Slicer {
        Slicer {
            writer,
            tolerance: (peak_live / 100).max(256 << 10) as i64,
            credit: FREE_SWITCHES,
            window: Vec::new(),
            calls_before_window: 0,
            last_in_lane: vec![NONE; MAX_LANES],
            blocks: Vec::new(),
            pool: SlotPool::default(),
            resting: Vec::new(),
        }
    }

    /// Adds a call that may be reordered.
    #[inline]
    pub fn push(&mut self, call: Call) {
        let index = self.window.len() as u32;
        let mut step = Step { call, growth: 0, follows: NONE, next_in_lane: NONE };
        if call.kind.is_operation() || call.kind == Kind::Touch {
            let block = slot_entry(&mut self.blocks, call.slot);
            let earlier = block.slot.and(block.latest.checked_sub(self.calls_before_window));
            step.follows = earlier.map_or(NONE, |index| index as u32);
            let size = if call.kind == Kind::Touch { block.size } else { call.size };
            step.growth = size as i64 - block.size as i64;
            step.call.slot = *block.slot.get_or_insert_with(|| self.pool.take());
            (block.size, block.latest) = (size, self.calls_before_window + u64::from(index));
            if call.kind == Kind::Free {
                self.resting.extend(block.slot.take());
            }
        }
        let last = std::mem::replace(&mut self.last_in_lane[usize::from(call.lane)], index);
        if let Some(last) = self.window.get_mut(last as usize) {
            last.next_in_lane = index;
        }
        self.window.push(step);
        if self.window.len() == WINDOW {
            self.flush();
        }
    }

    /// Writes all calls so far, so that nothing is reordered across this point.
    pub fn flush(&mut self) {
        let len = self.window.len();
        self.credit += len.div_ceil(CALLS_PER_SWITCH);
        match self.credit.checked_sub(self.switches(0..len)) {
            Some(left) => {
                self.credit = left;
                self.write(0..len);
            }
            None => self.reorder(0..len),
        }
        for step in self.window.drain(..) {
            self.last_in_lane[usize::from(step.call.lane)] = NONE;
        }
        self.calls_before_window += len as u64;
        self.pool.unused.append(&mut self.resting);
    }

    fn write(&mut self, order: impl Iterator<Item = usize>) {
        order.for_each(|index| self.writer.push(self.window[index].call));
    }

    fn switches(&self, order: impl Iterator<Item = usize> + Clone) -> usize {
        let lanes = order.map(|index| self.window[index].call.lane);
        lanes.clone().zip(lanes.skip(1)).filter(|(lane, next)| lane != next).count()
    }

    /// The highest growth of live bytes, and after how many calls it is first reached.
    fn peak(&self, order: impl Iterator<Item = usize>) -> (i64, usize) {
        let (mut growth, mut peak) = (0, (0, 0));
        for (done, index) in (1..).zip(order) {
            growth += self.window[index].growth;
            peak = if growth > peak.0 { (growth, done) } else { peak };
        }
        peak
    }

    /// Every order passes through the true state at both ends of a range, so a range whose peak
    /// comes out wrong is cut in two: at the peak if it was missed, else in the middle.
    fn reorder(&mut self, range: Range<usize>) {
        let mut order = self.longest_slices(range.clone(), false);
        if self.switches(order.iter().copied()) * SHORT_SLICE > range.len() {
            order = self.longest_slices(range.clone(), true);
        }
        let (true_peak, reached_after) = self.peak(range.clone());
        let error = self.peak(order.iter().copied()).0 - true_peak;
        if error.abs() <= self.tolerance {
            return self.write(order.into_iter());
        }
        let cut = range.start + if error < 0 { reached_after } else { range.len() / 2 };
        self.reorder(range.start..cut);
        self.reorder(cut..range.end);
    }

    /// Runs the thread of the earliest call left for as long as it needs nothing from the others.
    fn longest_slices(&self, range: Range<usize>, frees_wait: bool) -> Vec<usize> {
        let (first, steps) = (range.start, &self.window[range]);
        // An index outside the range comes out too large for it.
        let local = |index: u32| (index as usize).wrapping_sub(first);
        let mut next: Vec<usize> = steps.iter().map(|step| local(step.next_in_lane)).collect();
        let (mut done, mut order) = (vec![false; steps.len()], Vec::with_capacity(steps.len()));
        for earliest in 0..steps.len() {
            let mut at = if done[earliest] { continue } else { earliest };
            let mut waiting = None;
            while let Some(step) = steps.get(at) {
                if done.get(local(step.follows)) != Some(&false) {
                    done[at] = true;
                    order.push(first + at);
                    if let Some(waiting) = waiting {
                        next[waiting] = next[at];
                    }
                } else if frees_wait && step.call.kind == Kind::Free {
                    waiting = Some(at);
                } else {
                    break;
                }
                at = next[at];
            }
        }
        order
    }
}

#[cfg(test)]
mod tests;
