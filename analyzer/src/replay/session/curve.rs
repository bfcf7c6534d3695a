//! Shortens a worker's curve.

use crate::replay::report::Point;

/// Keeps the highest point of each stretch, with the stretch's mean time, and the last point.
pub fn thinned(curve: &[Point], points: u64) -> Vec<Point> {
    let Some((last, rest)) = curve.split_last() else { return Vec::new() };
    let stretches = rest.chunks((rest.len() as u64).div_ceil(points.max(1)).max(1) as usize);
    let highest = stretches.filter_map(|stretch| {
        let times = stretch.iter().filter_map(|point| point.nanos_per_operation);
        let count = times.clone().count();
        let nanos_per_operation = (count > 0).then(|| times.sum::<f64>() / count as f64);
        Some(Point { nanos_per_operation, ..*stretch.iter().max_by_key(|it| it.heap_bytes)? })
    });
    highest.chain([*last]).collect()
}
