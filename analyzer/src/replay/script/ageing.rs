//! Repeats a script in rounds, so that each round works around what the earlier ones left.

use anyhow::Result;
use serde::Serialize;

use super::{Call, Kind, Script, SlotPool, Writer};

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Ageing {
    pub rounds: u32,
    /// The share of all surviving blocks that is freed after each round.
    pub free_share: f64,
    pub seed: u64,
}

pub fn age(script: &Script, ageing: Ageing) -> Result<Script> {
    let (mut writer, mut pool) = (Writer::new()?, SlotPool::default());
    let mut rng = fastrand::Rng::with_seed(ageing.seed);
    let mut survivors = Vec::new();
    let mut renamed: Vec<Option<u32>> = vec![None; script.totals.slots];
    let (mut round_began, mut time) = (0u64, 0);
    for _ in 0..ageing.rounds {
        script.for_each(|&(mut call)| {
            if call.kind.is_operation()
                || matches!(call.kind, Kind::Lock | Kind::Unlock | Kind::Touch)
            {
                let name = &mut renamed[call.slot as usize];
                call.slot = *name.get_or_insert_with(|| pool.take());
                if call.kind == Kind::Free {
                    pool.unused.extend(name.take());
                }
            } else if call.kind == Kind::Tick {
                time = round_began.saturating_add(call.size);
                call.size = time;
            } else if call.kind == Kind::Goal {
                return;
            }
            writer.push(call);
        })?;
        round_began = time;
        for slot in renamed.iter_mut().filter_map(Option::take) {
            // Nothing refers to a survivor again, so nothing holds it locked.
            writer.push(Call::new(Kind::Unlock, slot, Call::EVERY_REASON));
            survivors.push(slot);
        }
        rng.shuffle(&mut survivors);
        let freed = (survivors.len() as f64 * ageing.free_share).round() as usize;
        for slot in survivors.drain(survivors.len().saturating_sub(freed)..) {
            writer.push(Call::new(Kind::Free, slot, 0));
            pool.unused.push(slot);
        }
        writer.push(Call::new(Kind::RoundEnd, 0, 0));
    }
    writer.finish()
}
