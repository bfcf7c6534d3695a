use std::sync::atomic::{AtomicBool, Ordering};

use tracemalloc_trace::{Event, Op};

use super::*;

const MIB: u64 = 1 << 20;
const FIELDS: u64 = 20_000;
const SURVIVOR: u32 = 2;

/// 20 MiB of fields are allocated and freed, and a small survivor follows each one.
fn pinned() -> Trace {
    let malloc = |stack, address, size| Event { stack, ..Event::new(Op::Malloc, address, size) };
    let fields = (1..=FIELDS).map(|field| field << 12);
    let pairs = fields.clone().flat_map(|at| [malloc(1, at, 1040), malloc(SURVIVOR, at + 2048, 8)]);
    Trace::of_events(pairs.chain(fields.map(|at| Event::new(Op::Free, at, 0))).collect())
}

fn glibc() -> Candidate {
    Allocator::parse("glibc", &[]).unwrap().into()
}

#[test]
fn survivors_in_a_pool_let_the_heap_shrink() {
    let (trace, options) = (pinned(), Options::default());
    let apart = Candidate { apart: [SURVIVOR].into(), ..glibc() };
    let session = Session::new(&trace, Goal::END, &options).unwrap();
    let mut trials = session.try_each(&[glibc(), apart], Watcher::default()).unwrap();
    let [apart, together] = [(); 2].map(|()| trials.pop().unwrap().unwrap());
    assert_eq!([&together, &apart].map(|it| it.judged_rss_bytes.unwrap() / MIB), [20, 0]);
    assert!(apart.judged_rss_bytes > Some(FIELDS * 16), "the pool counts too");
    assert_eq!((apart.row.peak_heap_bytes, apart.complaint), (None, None));
}

#[test]
fn the_judged_figure_is_that_of_the_goal() {
    let (trace, options) = (pinned(), Options::default());
    let goal = Goal { position: FIELDS, outside_bytes: Some(100 * MIB) };
    let session = Session::new(&trace, goal, &options).unwrap();
    let trial = session.try_each(&[glibc()], Watcher::default()).unwrap().remove(0).unwrap();
    assert_eq!(trial.judged_rss_bytes.unwrap() / MIB, 110);
    assert_eq!(trial.row.final_rss_bytes.unwrap() / MIB, 20);
}

#[test]
fn a_stop_keeps_the_trials_that_are_finished() {
    let (trace, options, stop) = (pinned(), Options::default(), AtomicBool::new(false));
    let finished = |_, _: &Trial| stop.store(true, Ordering::Relaxed);
    let watcher = Watcher { finished: Some(&finished), stop: Some(&stop) };
    let session = Session::new(&trace, Goal::END, &options).unwrap();
    let trials = session.try_each(&vec![glibc(); 100], watcher).unwrap();
    let kept: Vec<Status> = trials.into_iter().flatten().map(|trial| trial.row.status).collect();
    assert!((1..=8).contains(&kept.len()) && kept.iter().all(|it| *it == Status::Completed));
}
