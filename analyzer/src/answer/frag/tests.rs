//! Taking stretches of calls at once must give exactly what taking each event gives.

use fastrand::Rng;

use super::{Tracker, measure};
use crate::heap_state::HeapState;
use crate::input::{Pool, PoolKind, Trace};
use crate::measures::moments::Moment;
use crate::symbols::Symbols;
use crate::{Event, Op};

const MAPPED_POOL: u16 = 1;

/// A program that grows and shrinks in phases, and now and then does something unusual.
fn program(rng: &mut Rng) -> Vec<Event> {
    let (mut events, mut live, mut time) = (Vec::new(), Vec::new(), 0);
    let rarely = rng.u32(30..3000);
    events.push(Event::heap_change(0, 1 << rng.u32(14..23)));
    for _ in 0..rng.u32(2..12) {
        let share_of_frees = rng.f32();
        for _ in 0..rng.u32(..1500) {
            let address = rng.u64(1..1 << 18) * 16;
            let mut event = Event {
                slack: rng.u32(..24),
                stack: rng.u32(..4),
                ..Event::new(Op::Malloc, address, rng.u64(..300))
            };
            if !live.is_empty() && rng.f32() < share_of_frees {
                let old = live.swap_remove(rng.usize(..live.len()));
                event = match rng.u8(..8) {
                    0 => Event { op: Op::Realloc, old_address: old, ..event },
                    1 => Event { op: Op::Realloc, old_address: old, address: old, ..event },
                    _ => Event::new(Op::Free, old, 0),
                };
            }
            match rng.u32(..rarely) {
                0 => events.push(Event { time, ..Event::heap_change(0, rng.i64(-9000..20_000)) }),
                1 => {
                    events.push(Event { time, ..Event::new(Op::Rss, 1 << 22, rng.u64(..1 << 22)) })
                }
                2 => events.push(Event { time, ..Event::new(Op::Free, address, 0) }),
                3 => time += 1_000_000_000,
                4 => event.pool = MAPPED_POOL,
                5 => event.address = 0,
                6 if rng.u8(..20) == 0 => event.size = u64::MAX >> rng.u32(..34),
                _ => {}
            }
            time += rng.u64(..2);
            live.extend(event.acquired());
            events.push(Event { time, ..event });
        }
    }
    if rng.bool() {
        events.extend(live.iter().map(|&block| Event { time, ..Event::new(Op::Free, block, 0) }));
    }
    events
}

#[test]
fn stretches_give_what_single_events_give() {
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let events = program(&mut rng);
        let some_time = Moment::Time(events[rng.usize(..events.len())].time);
        let mut trace = Trace::of_events(events);
        trace.meta.pools.push(Pool { name: "mapped".into(), kind: PoolKind::Mapped, header: 0 });
        let meta = &trace.meta;
        let symbols = Symbols::new(&meta.stacks, &Default::default());
        for at in [None, Some(Moment::PeakLive), Some(Moment::Worst), Some(some_time)] {
            let mut heap = HeapState::new(meta);
            let mut tracker = Tracker::new(meta, at.as_ref(), &mut heap).unwrap();
            let take = |event: &Event| {
                tracker.before(event, &mut heap);
                heap.apply(event);
                tracker.after(event, &mut heap);
            };
            trace.for_each(take).unwrap();
            let singly = tracker.finish(&heap, meta, &symbols).unwrap();
            let in_stretches = measure(&trace, at.as_ref(), &symbols).unwrap();
            let json = |frag| serde_json::to_value(frag).unwrap();
            assert_eq!(json(&in_stretches), json(&singly), "seed {seed} at {at:?}");
        }
    }
}
