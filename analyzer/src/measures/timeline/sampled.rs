//! The timeline of a sample, in which the live bytes are estimates and the calls are unknown.

use serde::Serialize;
use tracemalloc_trace::Sample;

use super::Point;
use crate::heap_state::PAGE;

/// A [`Point`] with its error, and without what a sample cannot give.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub(crate) struct SampledPoint {
    pub allocated_total: Option<u64>,
    pub live_allocated: Option<u64>,
    pub live_requested: u64,
    pub heap: Option<u64>,
    pub time_ns: Option<u64>,
    pub rss: Option<u64>,
    pub calls: Option<u64>,
    /// How far either figure of live bytes may be off.
    pub live_error: u64,
}

impl SampledPoint {
    pub fn new(point: &Point, sample: Sample) -> SampledPoint {
        let &Point { live_allocated, live_requested, heap, time_ns, rss, .. } = point;
        SampledPoint {
            allocated_total: None,
            live_allocated,
            live_requested,
            heap,
            time_ns,
            rss,
            calls: None,
            live_error: widest_error(live_allocated.unwrap_or(live_requested), sample),
        }
    }
}

/// A point does not say how its live bytes were spread, so this assumes the worst case: full pages
/// that lie far apart. The number of picked pages then has a Poisson distribution.
fn widest_error(live: u64, sample: Sample) -> u64 {
    let unit = (sample.one_in() * PAGE) as f64;
    (2.0 * (unit * live as f64).sqrt() + 3.0 * unit) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_error_holds_for_whole_pages_that_lie_far_apart() {
        let mut rng = fastrand::Rng::with_seed(1);
        for count in [30, 300, 3000] {
            let pages: Vec<u64> = (0..count).map(|_| rng.u64(..1 << 30) * PAGE).collect();
            let holds = |_: &u32| {
                let sample = Sample::new(64, rng.u64(..)).unwrap();
                let picked = pages.iter().flat_map(|&at| sample.parts_of(at..at + PAGE)).count();
                let estimate = picked as u64 * 64 * PAGE;
                estimate.abs_diff(count * PAGE) <= widest_error(estimate, sample)
            };
            assert!((0..200).filter(holds).count() >= 190, "{count} pages");
        }
    }
}
