//! Either kind of embedded heap, as a replay sees it.

use anyhow::Result;
use tracemalloc_heaps::{CompactingStats, Heap, Spec};

use super::fixed::Fixed;
use super::movable::Movable;
use crate::replay::script::{Call, LockReason};

const SPARE_MEMORY: u64 = 512 << 20;

/// All that it takes to make a heap.
#[derive(Clone, Copy)]
pub struct Design {
    pub spec: Spec,
    pub policy_only: bool,
    pub locks: LockReason,
    /// Whether all its memory is faulted in beforehand. Only for a bounded heap.
    pub resident: bool,
    /// The heap stops growing when the machine has less than this to spare.
    pub spare_memory: u64,
}

impl Design {
    pub fn new(spec: Spec) -> Design {
        Design {
            spec,
            policy_only: false,
            locks: LockReason::None,
            resident: false,
            spare_memory: SPARE_MEMORY,
        }
    }

    pub fn with_limit(self, bytes: u64) -> Design {
        Design { spec: self.spec.with_limit(bytes as usize), ..self }
    }

    pub fn build(&self) -> Result<Player> {
        Ok(match self.spec.compacting() {
            Some(variant) => Player::Movable(Box::new(Movable::new(self, variant)?)),
            None => Player::Fixed(Box::new(Fixed::new(self)?)),
        })
    }
}

pub enum Player {
    Fixed(Box<Fixed>),
    Movable(Box<Movable>),
}

impl Player {
    /// Returns false if the heap has no room.
    #[inline(always)]
    pub fn play(&mut self, call: &Call) -> bool {
        match self {
            Player::Fixed(fixed) => fixed.play(call),
            Player::Movable(movable) => movable.play(call),
        }
    }

    #[inline(always)]
    pub fn look_ahead(&self, upcoming: &[Call]) {
        if let Player::Fixed(fixed) = self {
            fixed.look_ahead(upcoming);
        }
    }

    /// The live bytes and the heap's size.
    #[inline(always)]
    pub fn level(&self) -> (u64, u64) {
        match self {
            Player::Fixed(fixed) => (fixed.live, fixed.unscaled(fixed.heap().size())),
            Player::Movable(movable) => (movable.live, movable.stats().size as u64),
        }
    }

    pub fn largest_allocatable(&mut self) -> u64 {
        match self {
            Player::Fixed(fixed) => fixed.largest_allocatable(),
            Player::Movable(movable) => movable.largest_allocatable() as u64,
        }
    }

    pub fn ensure_not_starved(&self) -> Result<()> {
        match self {
            Player::Fixed(fixed) => fixed.ensure_not_starved(),
            Player::Movable(_) => Ok(()),
        }
    }

    pub fn holes(&self) -> u64 {
        match self {
            Player::Fixed(fixed) => fixed.heap().stats().holes as u64,
            Player::Movable(movable) => movable.stats().holes as u64,
        }
    }

    pub fn compacting(&self) -> Option<CompactingStats> {
        match self {
            Player::Fixed(_) => None,
            Player::Movable(movable) => Some(movable.stats()),
        }
    }
}
