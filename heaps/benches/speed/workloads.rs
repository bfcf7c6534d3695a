//! Seeded lists of operations, made before the clock starts.

use fastrand::Rng;

const TIMED_OPERATIONS: usize = 400_000;

#[derive(Clone, Copy)]
pub enum Op {
    Allocate { slot: u32, size: u32 },
    Free { slot: u32, size: u32 },
}

pub struct Workload {
    pub slots: usize,
    pub setup: Vec<Op>,
    pub timed: Vec<Op>,
}

/// Writes operations down, and remembers the size in each slot; 0 is an empty slot.
struct Script {
    random: Rng,
    sizes: Vec<u32>,
    ops: Vec<Op>,
}

impl Script {
    fn new(slots: usize) -> Self {
        Self { random: Rng::with_seed(1), sizes: vec![0; slots], ops: Vec::new() }
    }

    /// Frees the slot's block, or fills the slot with up to `1 << size_bits` bytes. Every power
    /// of two from 16 up is equally likely.
    fn toggle(&mut self, slot: usize, size_bits: u32) {
        let size = std::mem::take(&mut self.sizes[slot]);
        if size > 0 {
            return self.ops.push(Op::Free { slot: slot as u32, size });
        }
        let most = 1 << self.random.u32(4..=size_bits);
        self.sizes[slot] = self.random.u32(most / 2..=most);
        self.ops.push(Op::Allocate { slot: slot as u32, size: self.sizes[slot] });
    }

    fn toggle_at_random(&mut self, slots: usize, size_bits: u32) {
        let slot = self.random.usize(..slots);
        self.toggle(slot, size_bits);
    }

    /// Takes what has been written as the setup, and repeats `step` for the timed part.
    fn then_time(mut self, mut step: impl FnMut(&mut Self)) -> Workload {
        let setup = std::mem::take(&mut self.ops);
        while self.ops.len() < TIMED_OPERATIONS {
            step(&mut self);
        }
        Workload { slots: self.sizes.len(), setup, timed: self.ops }
    }
}

/// About 5,000 live blocks with random lifetimes.
pub fn churn(size_bits: u32) -> Workload {
    Script::new(10_000).then_time(|script| script.toggle_at_random(10_000, size_bits))
}

/// Builds a structure of 10,000 small blocks and frees it in the same order, again and again.
pub fn phases() -> Workload {
    Script::new(10_000).then_time(|script| (0..10_000).for_each(|slot| script.toggle(slot, 8)))
}

/// Churn of about 500 live blocks, in a heap where survivors keep `holes` free blocks apart.
pub fn among_holes(holes: usize) -> Workload {
    const CHURNING: usize = 1000;
    let survivors_and_holes = CHURNING..CHURNING + 2 * holes;
    let mut script = Script::new(survivors_and_holes.end);
    survivors_and_holes.clone().for_each(|slot| script.toggle(slot, 8));
    let mut doomed: Vec<_> = survivors_and_holes.step_by(2).collect();
    script.random.shuffle(&mut doomed);
    doomed.into_iter().for_each(|slot| script.toggle(slot, 8));
    script.then_time(|script| script.toggle_at_random(CHURNING, 9))
}
