//! The compacting heap in replay, and the comparisons of embedded heaps.

use std::fmt::Write;

use serde_json::Value;
use tracemalloc::input::Trace;
use tracemalloc::replay::{self, Ageing, LockReason, Options, Report, Row, Status};
use tracemalloc::{Event, Op};
use tracemalloc_tests::Scenario;

fn run(events: &[Event], names: &[&str], options: &Options) -> Report {
    let mut trace = Trace::of_events(events.to_vec());
    trace.meta.has.accesses = events.iter().any(|event| event.op.is_access());
    replay::run(&trace, names, options).unwrap()
}

fn row(events: &[Event], name: &str, options: &Options) -> Row {
    run(events, &[name], options).results.remove(0)
}

fn within(bytes: u64) -> Options {
    Options { heap_size: Some(bytes), ..Options::default() }
}

fn random_events(seed: u64, steps: u64) -> Vec<Event> {
    let (mut rng, mut live) = (fastrand::Rng::with_seed(seed), Vec::new());
    let step = |name| match rng.usize(..live.len() * 3 / 2 + 10) {
        index if index < live.len() => Event::new(Op::Free, live.swap_remove(index), 0),
        _ => {
            live.push(name);
            Event::new(Op::Malloc, name, rng.u64(1..900))
        }
    };
    (1..=steps).map(step).collect()
}

/// A hundred blocks of 1000 bytes, of which every other is freed; `meanwhile`; then 40,000 bytes.
fn checkerboard(meanwhile: impl IntoIterator<Item = Event>) -> Vec<Event> {
    let taken = (1..=100).map(|name| Event::new(Op::Malloc, name, 1000));
    let freed = (1..=100).step_by(2).map(|name| Event::new(Op::Free, name, 0));
    taken.chain(freed).chain(meanwhile).chain([Event::new(Op::Malloc, 999, 40_000)]).collect()
}

#[test]
fn compaction_survives_where_first_fit_does_not() {
    let names =
        ["first-fit", "compacting:variant=never", "compacting", "compacting:variant=small-handles"];
    let rows = run(&checkerboard([]), &names, &within(104_000)).results;
    let completed: Vec<bool> = rows.iter().map(|row| row.status == Status::Completed).collect();
    assert_eq!(completed, [false, false, true, true]);
    let compaction = rows[2].compaction.unwrap();
    assert_eq!((compaction.compactions, compaction.bytes_moved), (1, 50 * 1008));
    assert_eq!((compaction.locks, compaction.locked_share), (LockReason::None, 0.0));
    assert!(compaction.longest_pause_nanos > 0);
}

#[test]
fn without_a_size_the_compacting_heap_gets_the_smallest() {
    // Each block has a header of 8 bytes, and a handle of 8 or 4.
    for (name, bytes) in [("compacting", 101_600), ("compacting:variant=small-handles", 101_200)] {
        let row = row(&checkerboard([]), name, &Options::default());
        assert_eq!((row.smallest_heap.unwrap().bytes, row.peak_heap_bytes), (bytes, Some(bytes)));
    }
}

#[test]
fn the_compacting_heap_states_its_own_limits() {
    let aligned = |align_log2| [Event { align_log2, ..Event::new(Op::Memalign, 1, 100) }];
    for options in [Options::default(), within(64 << 20)] {
        assert_eq!(row(&aligned(18), "compacting", &options).status, Status::Completed);
        let problem = row(&aligned(21), "compacting", &options).problem.unwrap();
        assert!(
            problem.contains("aligned to 2.00 MiB") && problem.contains("256 KiB"),
            "{problem}"
        );
    }
    let compaction = row(&aligned(4), "compacting", &within(8 << 30)).compaction.unwrap();
    assert_eq!(compaction.heap_bytes, u64::from(u32::MAX));
}

#[test]
fn locked_blocks_stand_in_the_way() {
    let on = |op, names: &'static [u64]| names.iter().map(move |&name| Event::new(op, name, 8));
    let completes = |events: &[Event], locks| {
        let row = row(events, "compacting", &Options { locks, ..within(104_000) });
        (row.status == Status::Completed, (row.compaction.unwrap().locked_share * 101.0).round())
    };
    let locked = checkerboard(on(Op::Lock, &[34, 68]));
    assert_eq!(completes(&locked, None), (false, 2.0));
    assert_eq!(completes(&locked, Some(LockReason::None)), (true, 0.0));
    let unlocked = checkerboard(on(Op::Lock, &[34, 68]).chain(on(Op::Unlock, &[34, 68])));
    assert_eq!(completes(&unlocked, None), (true, 0.0));

    let just_used = checkerboard(on(Op::Load, &[34, 68, 34, 68]));
    assert_eq!(completes(&just_used, None), (false, 2.0));
    assert_eq!(completes(&just_used, Some(LockReason::Coarse)), (true, 0.0));
    let used_earlier = checkerboard(on(Op::Load, &[34, 68, 2, 4, 6]));
    assert_eq!(completes(&used_earlier, None), (true, 1.0));
    let mostly_used = checkerboard(on(Op::Store, &[68; 200]));
    assert_eq!(completes(&mostly_used, Some(LockReason::Coarse)).1, 1.0);
}

#[test]
fn the_smallest_heap_completes_and_one_byte_less_does_not() {
    let events = random_events(1, 2000);
    let options = Options { smallest_heap: true, ..Options::default() };
    let rows = run(&events, &["embedded"], &options).results;
    assert!(rows.len() >= 18);
    for Row { allocator, smallest_heap, .. } in rows {
        let bytes = smallest_heap.unwrap().bytes;
        assert_eq!(row(&events, &allocator, &within(bytes)).status, Status::Completed);
        assert_eq!(row(&events, &allocator, &within(bytes - 1)).status, Status::OutOfMemory);
    }
}

#[test]
fn the_largest_allocatable_block_equals_that_found_by_trying() {
    let (events, options) = (random_events(2, 120), Options { points: 1000, ..within(128 << 10) });
    for Row { allocator, curve, .. } in run(&events, &["embedded"], &options).results {
        assert_eq!(curve.len(), events.len());
        for point in curve.iter().step_by(17) {
            let failures = |size| {
                let so_far = &events[..point.operations as usize];
                let events = [so_far, &[Event::new(Op::Malloc, 9999, size)]].concat();
                row(&events, &allocator, &options).failed_allocations.unwrap()
            };
            let largest = point.largest_allocatable_bytes.unwrap();
            assert_eq!((failures(largest), failures(largest + 1)), (0, 1), "{allocator}");
        }
    }
}

#[test]
fn ageing_frees_the_same_seeded_share_on_every_heap() {
    let events: Vec<_> = (1..=64).map(|name| Event::new(Op::Malloc, name, 100)).collect();
    let live = |events: &[Event], name, free_share, seed| {
        let ageing = Some(Ageing { rounds: 3, free_share, seed });
        let rounds = row(events, name, &Options { ageing, ..Options::default() }).rounds;
        rounds.iter().map(|round| round.live_bytes).collect::<Vec<_>>()
    };
    for name in ["first-fit", "compacting", "glibc"] {
        assert_eq!(live(&events, name, 0.5, 1), [3200, 4800, 5600]);
    }
    assert_eq!(live(&events, "buddy", 0.0, 1), [6400, 12800, 19200]);
    assert_eq!(live(&events, "buddy", 1.0, 1), [0, 0, 0]);
    let events = random_events(3, 500);
    assert_eq!(live(&events, "tlsf", 0.3, 1), live(&events, "naive", 0.3, 1));
    assert_ne!(live(&events, "tlsf", 0.3, 1), live(&events, "tlsf", 0.3, 2));
}

#[test]
fn the_space_ranking_follows_from_the_curves() {
    let options = Options { rank: true, points: 1000, ..within(64 << 10) };
    let report = run(&random_events(4, 900), &["first-fit", "compacting", "buddy"], &options);
    let largest = |row: &Row, at: usize| row.curve[at].largest_allocatable_bytes;
    let ranking = report.ranking.unwrap();
    assert_eq!((ranking.space.len(), ranking.speed.len()), (3, 3));
    for standing in &ranking.space {
        let own = report.results.iter().find(|row| row.allocator == standing.allocator).unwrap();
        let better =
            |at| report.results.iter().filter(move |it| largest(it, at) > largest(own, at));
        assert_eq!(standing.penalty, (0..900).flat_map(better).count() as f64 / 900.0 / 2.0);
    }
    assert_eq!(ranking.space[0].allocator, "compacting");
}

#[test]
fn the_tables_appear_and_fit_the_terminal() {
    let scenario = Scenario::new();
    let mut lines = String::new();
    for Event { op, address, size, .. } in checkerboard([]) {
        let op = if op == Op::Free { 'F' } else { 'N' };
        writeln!(lines, "{address} {op} {} {size}", address << 16).unwrap();
    }
    scenario.write("board.ops", lines);
    let flags =
        "replay board.ops --smallest-heap --heap-size 200K --rank --rounds 9 --free-share 90%";
    let flags: Vec<&str> = flags.split(' ').collect();
    let text = scenario.analyze(&flags).succeeds().stdout;
    for title in ["smallest heap", "largest block", "Compaction", "round 9", "Space", "Speed"] {
        assert!(text.contains(title), "{title}:\n{text}");
    }
    assert!(text.lines().all(|line| line.chars().count() <= 100), "{text}");
    assert_eq!(scenario.json(&flags)["ageing"]["free_share"], Value::from(0.9));

    let alone = ["replay", "board.ops", "--with", "compacting"];
    assert!(scenario.analyze(&alone).succeeds().stdout.contains("best case"));
    let curve = scenario.analyze(&alone).arg("--csv").succeeds().stdout;
    assert_eq!(curve.lines().count(), 1 + 151);
}
