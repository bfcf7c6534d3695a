use super::*;
use crate::Op;

fn trace_of(events: &[(u64, Op, u64, u64)]) -> Trace {
    let event = |&(time, op, address, size)| Event { time, ..Event::new(op, address, size) };
    Trace::of_events(events.iter().map(event).collect())
}

fn used(classes: &[Class]) -> Vec<(u64, u64, u64)> {
    let used = classes.iter().filter(|class| class.blocks.count > 0);
    used.map(|class| (class.min, class.max, class.blocks.bytes)).collect()
}

#[test]
fn worked_example() {
    let lifetimes = measure(&trace_of(&[
        (0, Op::Inherited, 9, 7),
        (0, Op::Malloc, 1, 10),
        (100, Op::Malloc, 2, 20),
        (105, Op::Free, 2, 0), // 5 ns, no bytes, no operations
        (200, Op::Malloc, 3, 44),
        (300, Op::Rss, 0, 0),
        (400, Op::Free, 9, 0),
        (1000, Op::Free, 1, 0), // 1,000 ns, 64 bytes, 4 operations
    ]))
    .unwrap();
    assert_eq!(lifetimes.operations, 6);
    assert_eq!(lifetimes.freed, Blocks { count: 2, bytes: 30 });
    assert_eq!(lifetimes.never_freed, Blocks { count: 1, bytes: 44 });
    assert_eq!(used(&lifetimes.by_time_ns.unwrap()), [(0, 999, 20), (1000, 9999, 10)]);
    assert_eq!(used(&lifetimes.by_bytes_allocated), [(0, 0, 20), (64, 255, 10)]);
    assert_eq!(used(&lifetimes.by_operations), [(0, 0, 20), (1, 9, 10)]);
    assert_eq!(lifetimes.by_own_share, None);
}

#[test]
fn own_share_counts_the_accesses_to_each_block() {
    let mut trace = trace_of(&[
        (0, Op::Malloc, 1, 10),
        (0, Op::Store, 1, 4),
        (0, Op::Malloc, 2, 20),
        (0, Op::Load, 1, 4),
        (0, Op::Modify, 1, 4),
        (0, Op::Free, 1, 0), // 3 of 4
        (0, Op::Load, 2, 4),
        (0, Op::Malloc, 1, 40), // never used, in the first block's place
    ]); // block 2: 1 of 5
    trace.meta.has.accesses = true;
    let classes = measure(&trace).unwrap().by_own_share.unwrap();
    let used = classes.iter().filter(|class| class.blocks.count > 0);
    let shares: Vec<_> = used.map(|class| (class.max_share, class.blocks.bytes)).collect();
    assert_eq!(shares, [(0.0, 40), (0.2, 20), (0.8, 10)]);
}
