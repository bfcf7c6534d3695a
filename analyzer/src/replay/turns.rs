//! Runs replays side by side.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::machine;

/// More at once would disturb each other's times.
const MAX_AT_ONCE: usize = 8;

/// How many jobs that may each take so many bytes the machine has cores and memory for.
pub fn at_once(bytes_each: u64) -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    ((machine::available_memory() / bytes_each.max(1)) as usize).clamp(1, cores.min(MAX_AT_ONCE))
}

/// Starts the jobs in order, and returns their results in order. `tell` gets how many are done.
pub fn side_by_side<T: Send>(
    jobs: usize,
    threads: usize,
    tell: impl Fn(usize) + Sync,
    run: impl Fn(usize) -> T + Sync,
) -> Vec<T> {
    let (next, done) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let take_turns = || {
        let indices = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        let results = indices.take_while(|&index| index < jobs).map(|index| {
            let result = run(index);
            tell(done.fetch_add(1, Ordering::Relaxed) + 1);
            (index, result)
        });
        results.collect::<Vec<_>>()
    };
    tell(0);
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|_| scope.spawn(take_turns)).collect();
        threads.into_iter().flat_map(|it| it.join().expect("no replay panics")).collect()
    });
    results.sort_by_key(|result| result.0);
    results.into_iter().map(|result| result.1).collect()
}
