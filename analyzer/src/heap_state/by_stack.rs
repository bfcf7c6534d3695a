//! The live requested bytes of each stack.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// How many sums fit in one cache line.
const GROUP: usize = 8;

/// An interpreter has millions of stacks, and few have live blocks at any time.
#[derive(Default)]
pub(super) struct ByStack {
    sums: Vec<[u64; GROUP]>,
    /// For each group: false if all its sums are known to be 0.
    in_use: Vec<AtomicBool>,
}

impl ByStack {
    /// Stacks from `id_limit` on are not summed.
    pub fn expect(&mut self, id_limit: u32) {
        let groups = (id_limit as usize).div_ceil(GROUP);
        self.sums.resize(groups, [0; GROUP]);
        self.in_use.resize_with(groups, AtomicBool::default);
    }

    #[inline(always)]
    pub fn borrow(&mut self) -> Sums<'_> {
        Sums { sums: self.sums.as_flattened_mut(), in_use: &self.in_use }
    }

    /// Each stack that has more than `bytes`, with its sum.
    pub fn above(&self, bytes: u64) -> Vec<(u32, u64)> {
        let mut found = Vec::new();
        for (group, in_use) in self.in_use.iter().enumerate().filter(|it| it.1.load(Relaxed)) {
            let any_bits = self.sums[group].iter().fold(0, |bits, sum| bits | sum);
            in_use.store(any_bits != 0, Relaxed);
            if any_bits > bytes {
                let sums = ((group * GROUP) as u32..).zip(self.sums[group]);
                found.extend(sums.filter(|&(_, sum)| sum > bytes));
            }
        }
        found
    }
}

/// A view of the sums whose length is fixed, which lets a loop keep its pointers in registers.
pub(super) struct Sums<'a> {
    sums: &'a mut [u64],
    in_use: &'a [AtomicBool],
}

impl Sums<'_> {
    /// It wraps around, so `bytes` may stand for a negative number.
    #[inline(always)]
    pub fn add(&mut self, stack: u32, bytes: u64) {
        if let Some(sum) = self.sums.get_mut(stack as usize) {
            *sum = sum.wrapping_add(bytes);
            self.in_use[stack as usize / GROUP].store(true, Relaxed);
        }
    }

    #[inline(always)]
    pub fn subtract(&mut self, stack: u32, bytes: u64) {
        if let Some(sum) = self.sums.get_mut(stack as usize) {
            *sum = sum.wrapping_sub(bytes);
        }
    }
}
