//! Infers from loads and stores when a program would have its blocks locked (Jansson 2015).
//!
//! An operation is an allocation, a free or an access. A realloc ends one life and begins another.
//!
//! - Coarse: a block whose own accesses are over half of the operations in its life is locked
//!   throughout.
//! - Fine: a block's score rises by 1 on its own access, falls by 0.5 on any other operation, and
//!   never goes below 0. The block is locked while the score is positive. In half points the score
//!   is the number of operations until it runs out, so an expiry time stands for it.

use anyhow::Result;
use serde::Serialize;

use super::{Call, Kind, Script, Writer, slot_entry};

/// Why a block is locked. A script holds the locks of every reason, and a replay picks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LockReason {
    /// Never: the best case
    None,
    /// Where the trace has a lock event
    Explicit,
    /// Also for its whole life, if over half of the operations then are its own accesses
    Coarse,
    /// Also around each burst of accesses
    Fine,
}

#[derive(Clone, Copy, Default)]
struct Life {
    /// The operation that began it; 0 for an empty slot.
    born: u64,
    /// The allocations and frees in the script before the one that began it.
    place: u64,
    accesses: u64,
    /// The first operation after which the score is 0.
    expiry: u64,
    watched: bool,
    locked: bool,
}

#[derive(Default)]
pub struct Locks {
    now: u64,
    lives: Vec<Life>,
    /// The slots whose score may be positive. Each access adds at most three operations to one
    /// score, so going through these at every call costs a constant per operation.
    watched: Vec<u32>,
    for_life: Vec<u64>,
}

impl Locks {
    pub fn advance(&mut self) {
        self.now += 1;
    }

    pub fn access(&mut self, slot: Option<u32>) {
        self.advance();
        let Some(slot) = slot else { return };
        let life = slot_entry(&mut self.lives, slot);
        life.accesses += 1;
        life.expiry = life.expiry.max(self.now - 1) + 3;
        if !std::mem::replace(&mut life.watched, true) {
            self.watched.push(slot);
        }
    }

    /// A heap only looks at locks during a call, so the fine ones are written just before each.
    pub fn before(&mut self, call: &Call, writer: &mut Writer) {
        let life = slot_entry(&mut self.lives, call.slot);
        self.for_life.extend(life.coarse_place(self.now));
        *life = Life { watched: life.watched, ..Life::default() };
        if call.kind.allocates() {
            (life.born, life.place) = (self.now, writer.totals().operations);
        }
        self.watched.retain(|&slot| {
            let life = &mut self.lives[slot as usize];
            life.watched = life.expiry > self.now;
            if std::mem::replace(&mut life.locked, life.watched) != life.watched {
                let kind = if life.locked { Kind::Lock } else { Kind::Unlock };
                writer.push(Call::new(kind, slot, LockReason::Fine as u64));
            }
            life.watched
        });
    }

    /// The places of the allocations whose blocks are locked throughout, in order.
    pub fn locked_for_life(mut self) -> Vec<u64> {
        self.for_life.extend(self.lives.iter().filter_map(|life| life.coarse_place(self.now + 1)));
        self.for_life.sort_unstable();
        self.for_life
    }
}

impl Life {
    fn coarse_place(&self, death: u64) -> Option<u64> {
        (self.born != 0 && 2 * self.accesses > (death - self.born).saturating_sub(1))
            .then_some(self.place)
    }
}

/// A coarse lock is only known once its block has died, so it is put in afterwards.
pub fn with_coarse_locks(script: Script, places: &[u64]) -> Result<Script> {
    let (mut writer, mut places) = (Writer::new()?, places.iter().peekable());
    script.for_each(|call| {
        let place = writer.totals().operations;
        writer.push(*call);
        if call.kind.allocates() && places.next_if_eq(&&place).is_some() {
            writer.push(Call::new(Kind::Lock, call.slot, LockReason::Coarse as u64));
        }
    })?;
    writer.finish()
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;
    use crate::input::Trace;
    use crate::replay::script::compile;
    use crate::{Event, Op};

    /// Every block has a size of its own, which is also its address.
    fn random_events(seed: u64) -> Vec<Event> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut events, mut live) = (Vec::new(), Vec::new());
        for name in 1..200 {
            let chosen = rng.usize(..live.len().max(1));
            match rng.u8(..8) {
                choice if choice < 2 || live.is_empty() => {
                    live.push(name);
                    events.push(Event::new(Op::Malloc, name, name));
                }
                2 => events.push(Event::new(Op::Free, live.swap_remove(chosen), 0)),
                3 => {
                    let old_address = std::mem::replace(&mut live[chosen], name);
                    events.push(Event { old_address, ..Event::new(Op::Realloc, name, name) });
                }
                _ => {
                    events.extend((0..rng.u8(1..9)).map(|_| Event::new(Op::Load, live[chosen], 1)))
                }
            }
        }
        events
    }

    /// The other blocks that are locked at each allocation, by visiting every block at every step.
    fn by_definition(events: &[Event], reason: LockReason) -> Vec<BTreeSet<u64>> {
        let mostly_accessed = |block: u64| {
            let from_birth = events.iter().skip_while(|event| event.acquired() != Some(block));
            let life = from_birth.skip(1).take_while(|event| event.released() != Some(block));
            2 * life.clone().filter(|event| event.address == block).count() > life.count()
        };
        let (mut scores, mut locked) = (BTreeMap::<u64, f64>::new(), Vec::new());
        for event in events {
            event.released().map(|block| scores.remove(&block));
            for (&block, score) in &mut scores {
                *score = (*score + if event.address == block { 1.0 } else { -0.5 }).max(0.0);
            }
            if let Some(new) = event.acquired() {
                let is_locked = |block: &u64| match reason {
                    LockReason::Fine => scores[block] > 0.0,
                    _ => mostly_accessed(*block),
                };
                locked.push(scores.keys().copied().filter(is_locked).collect());
                scores.insert(new, 0.0);
            }
        }
        locked
    }

    fn in_one_pass(events: &[Event], reason: LockReason) -> Vec<BTreeSet<u64>> {
        let mut trace = Trace::of_events(events.to_vec());
        trace.meta.has.accesses = true;
        let (mut names, mut now, mut locked) = (BTreeMap::new(), BTreeSet::new(), Vec::new());
        for call in compile(&trace, Writer::new().unwrap()).unwrap().script.calls() {
            if call.kind.is_operation() {
                names.insert(call.slot, call.size).map(|ended| now.remove(&ended));
                locked.extend(call.kind.allocates().then(|| now.clone()));
            } else if call.size == reason as u64 {
                assert!(match call.kind {
                    Kind::Lock => now.insert(names[&call.slot]),
                    _ => now.remove(&names[&call.slot]),
                });
            }
        }
        locked
    }

    #[test]
    fn one_pass_equals_the_definition() {
        for reason in [LockReason::Coarse, LockReason::Fine] {
            let mut locks = 0;
            for events in (0..60).map(random_events) {
                let expected = by_definition(&events, reason);
                locks += expected.iter().map(BTreeSet::len).sum::<usize>();
                assert_eq!(in_one_pass(&events, reason), expected);
            }
            assert!(locks > 50, "{locks} {reason:?} locks prove little");
        }
    }
}
