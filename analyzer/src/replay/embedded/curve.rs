//! Collects a bounded number of points from a run whose length is not known beforehand.

use crate::replay::report::Point;

/// Takes a point at every operation until it is full. Then it merges neighbours, and goes on in
/// steps of bytes allocated and of operations, since bytes stand still while a program frees.
pub struct Curve {
    points: Vec<Point>,
    capacity: usize,
    bytes_step: u64,
    operations_step: u64,
    next_bytes: u64,
    next_operations: u64,
    /// Since the last point.
    lowest_largest: Option<u64>,
    nanos_at_point: f64,
    peak: Point,
}

impl Curve {
    pub fn new(capacity: u64) -> Curve {
        Curve {
            points: Vec::new(),
            capacity: capacity.max(2) as usize,
            bytes_step: 0,
            operations_step: 1,
            next_bytes: 0,
            next_operations: 0,
            lowest_largest: None,
            nanos_at_point: 0.0,
            peak: Point::default(),
        }
    }

    /// Call it after each operation, with the allocator's time so far.
    #[inline(always)]
    pub fn note(&mut self, now: &Point, nanos: impl FnOnce() -> f64) {
        if let Some(largest) = now.largest_allocatable_bytes {
            self.lowest_largest = Some(self.lowest_largest.map_or(largest, |it| it.min(largest)));
        }
        if now.heap_bytes > self.peak.heap_bytes {
            self.peak = *now;
        }
        if now.operations >= self.next_operations || now.allocated_total > self.next_bytes {
            self.add(now, nanos());
        }
    }

    fn add(&mut self, now: &Point, nanos: f64) {
        if self.points.len() >= self.capacity {
            self.halve();
            let quarter = (self.capacity as u64).div_ceil(4);
            self.bytes_step = now.allocated_total / quarter;
            self.operations_step = now.operations.div_ceil(quarter);
        }
        let operations = now.operations - self.points.last().map_or(0, |last| last.operations);
        let elapsed = nanos - std::mem::replace(&mut self.nanos_at_point, nanos);
        self.points.push(Point {
            largest_allocatable_bytes: self.lowest_largest.take(),
            nanos_per_operation: Some(elapsed / operations as f64),
            ..*now
        });
        self.next_bytes = now.allocated_total.saturating_add(self.bytes_step);
        self.next_operations = now.operations + self.operations_step;
    }

    fn halve(&mut self) {
        let mut done = 0;
        let merge = |pair: &[Point]| {
            let (last, before) = (pair[pair.len() - 1], done);
            let nanos = pair.iter().map(|point| {
                let operations = point.operations - std::mem::replace(&mut done, point.operations);
                point.nanos_per_operation.unwrap_or(0.0) * operations as f64
            });
            let lows = pair.iter().filter_map(|point| point.largest_allocatable_bytes);
            Point {
                nanos_per_operation: Some(nanos.sum::<f64>() / (last.operations - before) as f64),
                largest_allocatable_bytes: lows.min(),
                ..last
            }
        };
        self.points = self.points.chunks(2).map(merge).collect();
    }

    /// The end and the heap's peak always get a point.
    pub fn finish(mut self, last: &Point, nanos: f64) -> Vec<Point> {
        if last.operations > self.points.last().map_or(0, |point| point.operations) {
            self.add(last, nanos);
        }
        let place = self.points.binary_search_by_key(&self.peak.operations, |it| it.operations);
        if let (Err(place), 1..) = (place, self.peak.operations) {
            let nanos_per_operation = self.points[place].nanos_per_operation;
            self.points.insert(place, Point { nanos_per_operation, ..self.peak });
        }
        self.points
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thinned_curve_is_even_and_keeps_its_extremes() {
        let at = |operations: u64| Point {
            operations,
            allocated_total: operations * 10,
            heap_bytes: if operations == 31_415 { 900 } else { 100 },
            largest_allocatable_bytes: Some(if operations == 27_182 { 1 } else { 50 }),
            ..Point::default()
        };
        let mut curve = Curve::new(100);
        (1..=100_000).for_each(|done| curve.note(&at(done), || done as f64 * 7.0));
        let points = curve.finish(&at(100_000), 700_000.0);
        assert!((50..=101).contains(&points.len()));
        assert!(points.windows(2).all(|pair| pair[1].operations - pair[0].operations < 8000));
        assert_eq!(points.iter().map(|it| it.heap_bytes).max(), Some(900));
        assert_eq!(points.iter().filter_map(|it| it.largest_allocatable_bytes).min(), Some(1));
        assert_eq!(points.last().unwrap().operations, 100_000);
        assert!(points.iter().all(|it| (it.nanos_per_operation.unwrap() - 7.0).abs() < 1e-6));
    }
}
