//! Ranks heaps of one size against each other at every operation (Jansson 2015).
//!
//! A heap's rank is the number of heaps that did strictly better. Its penalty is its mean rank over
//! the highest rank possible: 0 if it was always best, and 1 if it was always alone in last place.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use anyhow::{Context, Result};
use serde::Serialize;

use super::player::{Design, Player};
use crate::replay::clock::{RATE, timed};
use crate::replay::script::{Call, Script};

/// Each call is timed on this many copies of a heap. Leaving out the fastest and the slowest removes
/// interrupts, and the mean of the rest is finer than the clock's steps.
const COPIES: usize = 5;

/// Up to this much in all, the heaps are resident from the start, as a device's memory is.
const MAX_RESIDENT: u64 = 1 << 30;

#[derive(Debug, Clone, Serialize)]
pub struct Ranking {
    pub heap_bytes: u64,
    /// By the largest allocatable block, in bytes. Best first.
    pub space: Vec<Standing>,
    /// By the time of each operation, in nanoseconds. Best first.
    pub speed: Vec<Standing>,
    /// The heaps that ran out of memory. With blocks missing they would have an easier task.
    pub left_out: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Standing {
    pub allocator: String,
    pub penalty: f64,
    /// The mean distance from the best at each operation.
    pub mean_distance: f64,
    /// The shares of operations at which none did better, and at which some did but none did worse.
    pub best_share: f64,
    pub worst_share: f64,
    pub mean: f64,
    /// Rounded down to 16 significant bits.
    pub median: u64,
}

#[derive(Clone, Default)]
struct Tally {
    ranks: u64,
    distance: u128,
    best: u64,
    worst: u64,
    sum: u128,
    /// How often each value occurred, to 16 significant bits.
    values: BTreeMap<u64, u64>,
}

struct League {
    more_is_better: bool,
    operations: u64,
    tallies: Vec<Tally>,
}

impl League {
    fn new(heaps: usize, more_is_better: bool) -> League {
        League { more_is_better, operations: 0, tallies: vec![Tally::default(); heaps] }
    }

    fn add(&mut self, values: &[u64]) {
        self.operations += 1;
        let cost = |value: u64| if self.more_is_better { !value } else { value };
        let costs = values.iter().copied().map(cost);
        let (best, worst) = (costs.clone().min().unwrap_or(0), costs.clone().max().unwrap_or(0));
        for (tally, &value) in self.tallies.iter_mut().zip(values) {
            let own = cost(value);
            tally.ranks += costs.clone().filter(|&other| other < own).count() as u64;
            tally.distance += u128::from(own - best);
            tally.best += u64::from(own == best);
            tally.worst += u64::from(own == worst && own != best);
            tally.sum += u128::from(value);
            let dropped = (value | 1).ilog2().saturating_sub(15);
            *tally.values.entry(value >> dropped << dropped).or_default() += 1;
        }
    }

    fn standings<'a>(&self, names: impl Iterator<Item = &'a str>) -> Vec<Standing> {
        let operations = self.operations.max(1) as f64;
        let standing = |(name, tally): (&str, &Tally)| {
            let mut seen = 0;
            let median = tally.values.iter().find(|&(_, count)| {
                seen += count;
                2 * seen >= self.operations
            });
            Standing {
                allocator: name.into(),
                penalty: tally.ranks as f64 / operations / (self.tallies.len() - 1).max(1) as f64,
                mean_distance: tally.distance as f64 / operations,
                best_share: tally.best as f64 / operations,
                worst_share: tally.worst as f64 / operations,
                mean: tally.sum as f64 / operations,
                median: median.map_or(0, |(&value, _)| value),
            }
        };
        let mut standings: Vec<Standing> = names.zip(&self.tallies).map(standing).collect();
        standings.sort_by(|a, b| a.penalty.total_cmp(&b.penalty));
        standings
    }
}

/// One heap's results for each operation of a batch.
struct Entrant {
    copies: Vec<Player>,
    largest: Vec<u64>,
    ticks: Vec<[u64; COPIES]>,
}

impl Entrant {
    fn play(&mut self, calls: &[Call]) {
        self.ticks.resize(calls.iter().filter(|it| it.kind.is_operation()).count(), [0; COPIES]);
        for (copy, player) in self.copies.iter_mut().enumerate() {
            self.largest.clear();
            for call in calls {
                let (_, ticks) = timed(|| player.play(call));
                if call.kind.is_operation() {
                    self.ticks[self.largest.len()][copy..].fill(ticks);
                    self.largest.push(player.largest_allocatable());
                }
            }
        }
    }

    fn nanos(&self, operation: usize) -> u64 {
        let mut ticks = self.ticks[operation];
        ticks.sort_unstable();
        let middle = &ticks[1..COPIES - 1];
        RATE.nanos(middle.iter().sum(), middle.len() as u64) / middle.len() as u64
    }
}

/// All heaps run side by side, so no result is stored for longer than a batch.
pub fn rank(
    script: &Script,
    heaps: &[(&str, Design)],
    heap_bytes: u64,
    memory_limit: u64,
) -> Result<Ranking> {
    let in_all = heap_bytes.saturating_mul((heaps.len() * COPIES) as u64);
    let (fits, resident) = (in_all <= memory_limit, in_all <= memory_limit.min(MAX_RESIDENT));
    let entrant = |design: &Design| {
        let design = Design { resident: resident && !design.policy_only, ..*design };
        let copies = (0..if fits { COPIES } else { 1 }).map(|_| design.build());
        Ok(Entrant { copies: copies.collect::<Result<_>>()?, largest: vec![], ticks: vec![] })
    };
    let mut entrants: Vec<Entrant> =
        heaps.iter().map(|(_, design)| entrant(design)).collect::<Result<_>>()?;
    let (mut space, mut speed) = (League::new(heaps.len(), true), League::new(heaps.len(), false));
    let mut values = Vec::new();
    script.read(|batch| {
        entrants.iter_mut().for_each(|entrant| entrant.play(batch));
        for operation in 0..entrants.first().map_or(0, |first| first.ticks.len()) {
            values.clear();
            values.extend(entrants.iter().map(|entrant| entrant.largest[operation]));
            values.extend(entrants.iter().map(|entrant| entrant.nanos(operation)));
            space.add(&values[..heaps.len()]);
            speed.add(&values[heaps.len()..]);
        }
        ControlFlow::Continue(())
    })?;
    let mut players = entrants.iter().flat_map(|entrant| &entrant.copies);
    players
        .try_for_each(Player::ensure_not_starved)
        .context("cannot rank the heaps side by side")?;
    let [space, speed] = [space, speed].map(|it| it.standings(heaps.iter().map(|heap| heap.0)));
    Ok(Ranking { heap_bytes, space, speed, left_out: Vec::new() })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn worked_example() {
        let mut league = League::new(3, true);
        for largest in [[90, 90, 90], [80, 50, 20], [40, 60, 40], [70, 70, 10]] {
            league.add(&largest);
        }
        let figures = |it: Standing| {
            (it.allocator, it.penalty, it.mean_distance, it.best_share, it.worst_share, it.median)
        };
        let standings = league.standings(["a", "b", "c"].into_iter());
        assert_eq!(standings[0].mean, 70.0);
        assert_eq!(
            standings.into_iter().map(figures).collect::<Vec<_>>(),
            [
                ("a".into(), 0.125, 5.0, 0.75, 0.25, 70),
                ("b".into(), 0.125, 7.5, 0.75, 0.0, 60),
                ("c".into(), 0.625, 35.0, 0.25, 0.75, 20),
            ]
        );
    }
}
