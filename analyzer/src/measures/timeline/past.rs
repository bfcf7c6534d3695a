//! The timeline of a trace's folded start.

use super::{EXTREMES, Point};
use crate::input::{Metadata, PastLevel};

/// The fewest points that [`thin`] can keep: both ends, and the extremes of one span.
const FEWEST: usize = 2 + EXTREMES;

impl From<&PastLevel> for Point {
    fn from(level: &PastLevel) -> Point {
        let &PastLevel { calls, allocated_total, live_requested, live_allocated, heap, .. } = level;
        let (time_ns, rss) = (Some(level.time_ns), level.rss);
        Point { allocated_total, live_allocated, live_requested, heap, time_ns, rss, calls }
    }
}

impl From<&Point> for PastLevel {
    fn from(point: &Point) -> PastLevel {
        let &Point { calls, allocated_total, live_requested, live_allocated, heap, .. } = point;
        let (time_ns, rss) = (point.time_ns.unwrap_or(0), point.rss);
        PastLevel { allocated_total, live_allocated, live_requested, heap, time_ns, rss, calls }
    }
}

/// Joins the folded start's timeline and `recent`. Each gets half of `max_points`.
pub(crate) fn whole_run(meta: &Metadata, recent: Vec<Point>, max_points: usize) -> Vec<Point> {
    let Some(past) = meta.past() else { return recent };
    let earlier: Vec<Point> = past.levels.iter().map(Point::from).collect();
    match max_points / 2 {
        ..FEWEST => thin(&[earlier, recent].concat(), max_points),
        half => [thin(&earlier, half), thin(&recent, half)].concat(),
    }
}

/// The timeline of the folded start once `recent` is folded too, in at most `most` points.
pub(crate) fn fold_into_past(meta: &Metadata, recent: Vec<Point>, most: usize) -> Vec<PastLevel> {
    let earlier = meta.past().into_iter().flat_map(|past| &past.levels).map(Point::from);
    thin(&Vec::from_iter(earlier.chain(recent)), most).iter().map(PastLevel::from).collect()
}

/// Keeps the first and last points, and in each span of time the first point to reach each extreme.
///
/// A span's length is a power of two, so that thinning again and again only ever joins spans.
fn thin(points: &[Point], most: usize) -> Vec<Point> {
    let ([first, .., last], true) = (points, points.len() > most) else { return points.to_vec() };
    let time = |point: &Point| point.time_ns.unwrap_or(0);
    let (start, spans) = (time(first), (most.max(FEWEST) - 2) / EXTREMES);
    let length = time(last).saturating_sub(start) / spans as u64 + 1;
    let length = length.checked_next_power_of_two().unwrap_or(u64::MAX);
    let span = |point| ((time(point).saturating_sub(start) / length) as usize).min(spans - 1);
    let heights = |point: &Point| {
        let (live, heap) = (point.live_requested, point.heap.unwrap_or(0));
        [live, !live, heap, !heap, point.live_allocated.unwrap_or(0), point.rss.unwrap_or(0)]
    };
    let mut highest: Vec<[Option<usize>; EXTREMES]> = vec![Default::default(); spans];
    for (index, point) in points.iter().enumerate() {
        for (extreme, best) in highest[span(point)].iter_mut().enumerate() {
            if best.is_none_or(|best| heights(point)[extreme] > heights(&points[best])[extreme]) {
                *best = Some(index);
            }
        }
    }
    let extremes = highest.into_iter().flatten().flatten();
    let kept: std::collections::BTreeSet<usize> = extremes.chain([0, points.len() - 1]).collect();
    kept.into_iter().map(|index| points[index]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_again_and_again_keeps_the_peak_and_leaves_no_gap() {
        let (mut rng, mut kept, mut peak) = (fastrand::Rng::with_seed(1), Vec::new(), 0);
        for time_ns in 0..20_000 {
            let live_requested = rng.u64(..1 << 40);
            peak = live_requested.max(peak);
            kept.push(Point::from(&PastLevel { time_ns, live_requested, ..PastLevel::default() }));
            if time_ns % 50 == 49 {
                kept = thin(&kept, 200);
                assert!(kept.len() <= 200);
            }
        }
        assert_eq!(kept.iter().map(|point| point.live_requested).max(), Some(peak));
        let times: Vec<u64> = kept.iter().filter_map(|point| point.time_ns).collect();
        assert_eq!((times[0], times[times.len() - 1]), (0, 19_999));
        assert!(times.windows(2).all(|pair| pair[0] < pair[1] && pair[1] - pair[0] <= 1024));
    }
}
