//! Random events and censuses must not cause a panic, and must give an account that adds up.

use std::ops::Range;

use fastrand::Rng;

use crate::answer::frag::judge;
use crate::input::{
    Area, AreaKind, CENSUS_MARK, Census, Censuses, Ending, Location, Pool, PoolKind, Ranges, Trace,
};
use crate::measures::moments::Moment;
use crate::symbols::Symbols;
use crate::{Event, Op};

struct Given(Vec<u64>, Vec<Census>);

impl Censuses for Given {
    fn began(&self) -> u64 {
        0
    }

    fn times(&self) -> &[u64] {
        &self.0
    }

    fn get(&self, index: usize) -> anyhow::Result<Census> {
        Ok(self.1[index].clone())
    }
}

/// Usually one of a few values, so that addresses collide, and sometimes of any magnitude.
fn number(rng: &mut Rng) -> u64 {
    match rng.u8(..8) {
        0 => u64::MAX >> rng.u32(..64),
        1 => rng.u64(..) >> rng.u32(..64),
        _ => rng.u64(..64) << [4, 12, 20][rng.usize(..3)],
    }
}

fn ranges(rng: &mut Rng) -> Ranges {
    let range = |_| -> Range<u64> {
        let start = number(rng);
        start..start.saturating_add(number(rng).min(1 << 26))
    };
    (0..4).map(range).collect()
}

fn census(rng: &mut Rng) -> Census {
    use AreaKind::*;
    let places = ranges(rng);
    let area = |range| Area {
        range,
        kind: [Heap, Stack, Data, File, Shared, Anonymous][rng.usize(..6)],
        shared_resident_bytes: number(rng),
        name: String::new(),
    };
    let areas = places.iter().map(area).collect();
    Census {
        anonymous_bytes: number(rng),
        file_bytes: number(rng),
        shared_bytes: number(rng),
        threads: number(rng),
        areas,
        resident: ranges(rng),
        blank: ranges(rng),
        copied: ranges(rng),
        cached: Some(ranges(rng)),
        arena_tops: ranges(rng),
        ..Census::default()
    }
}

fn trace(rng: &mut Rng) -> Trace {
    let (mut events, mut given, mut time) = (Vec::new(), Given(Vec::new(), Vec::new()), 0);
    for _ in 0..rng.u32(1..300) {
        time += rng.u64(..60_000_000);
        let op = Op::ALL[rng.usize(..Op::ALL.len() - 3)];
        let mut event = Event::new(op, number(rng), number(rng));
        (event.time, event.slack, event.stack) = (time, number(rng) as u32, rng.u32(..6));
        (event.old_address, event.pool) = (number(rng), rng.u16(..3));
        if op == Op::Rss && event.pool == CENSUS_MARK {
            given.0.push(time);
            given.1.push(census(rng));
        }
        events.push(event);
    }
    let mut trace = Trace::of_events(events);
    let pool = |kind| Pool { name: String::new(), kind, header: 8 };
    trace.meta.pools.extend([PoolKind::Mapped, PoolKind::Opaque].map(pool));
    trace.meta.process.allocator = "glibc".into();
    trace.meta.ending = if rng.bool() { Ending::Exit } else { Ending::Unfinished };
    trace.meta.has.stacks = true;
    (0..2).for_each(|address| _ = trace.meta.stacks.push(0, Location { module: 0, address }));
    trace.censuses = (!given.0.is_empty()).then(|| Box::new(given) as _);
    trace
}

#[test]
fn nothing_panics_and_the_parts_add_up() {
    let mut accounts = 0;
    for seed in 0..400 {
        let trace = trace(&mut Rng::with_seed(seed));
        let symbols = Symbols::new(&trace.meta.stacks, &Default::default());
        let at = (seed % 3 == 0).then_some(Moment::PeakLive);
        let Some(memory) = judge(&trace, at.as_ref(), &symbols).unwrap().memory else { continue };
        let sum = memory.parts.named().iter().fold(0, |sum: u64, part| sum.saturating_add(part.1));
        assert_eq!(sum, memory.rss_bytes, "seed {seed}");
        accounts += 1;
    }
    assert!(accounts > 150, "only {accounts} traces had a census");
}
