//! The heap over the run: after every call, or thinned without losing a peak or a trough.

pub mod events;
pub mod excerpt;
mod past;
mod sampled;

use std::io;

use anyhow::Result;
use serde::Serialize;

use crate::Event;
use crate::heap_state::{HeapState, Totals, is_settled};
use crate::input::{Features, Trace};

pub(crate) use past::{fold_into_past, whole_run};
pub(crate) use sampled::SampledPoint;

/// The state after one event.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Point {
    /// All bytes requested so far.
    pub allocated_total: u64,
    pub live_allocated: Option<u64>,
    pub live_requested: u64,
    pub heap: Option<u64>,
    pub time_ns: Option<u64>,
    /// The latest sample.
    pub rss: Option<u64>,
    /// How many calls there have been.
    pub calls: u64,
}

impl Point {
    #[inline]
    pub fn new(totals: &Totals, has: &Features) -> Point {
        Point {
            allocated_total: totals.allocated_total,
            live_allocated: has.allocated.then_some(totals.live_allocated),
            live_requested: totals.live_requested,
            heap: has.heap_size.then(|| totals.heap()),
            time_ns: has.time.then_some(totals.time),
            rss: totals.rss.map(|rss| rss.total),
            calls: totals.calls,
        }
    }
}

/// Shows `visit` the point after each call, until it fails.
pub fn for_each_call(trace: &Trace, mut visit: impl FnMut(&Point) -> io::Result<()>) -> Result<()> {
    let mut heap = HeapState::new(&trace.meta);
    trace.try_for_each(|event| {
        heap.apply(event);
        if event.op.is_call() {
            visit(&Point::new(heap.totals(), &trace.meta.has))?;
        }
        Ok(())
    })
}

/// The whole run through a [`Thinner`].
pub fn thinned(trace: &Trace, max_points: usize) -> Result<Vec<Point>> {
    let mut heap = HeapState::new(&trace.meta);
    let mut thinner = Thinner::new(&trace.meta.has, max_points);
    heap.follow(trace, |heap, event| {
        heap.apply(event);
        thinner.after(event, heap.totals());
    })?;
    Ok(whole_run(&trace.meta, thinner.finish(heap.totals()), max_points))
}

const EXTREMES: usize = 6;
/// The first and last points, and the extremes of two spans.
pub const MIN_POINTS: usize = 2 + 2 * EXTREMES;

/// The values whose maximum each span keeps. The maximum of `!live` is the minimum of `live`.
#[inline]
fn heights(totals: &Totals) -> [u64; EXTREMES] {
    let (live, heap) = (totals.live_requested, totals.heap());
    [live, !live, heap, !heap, totals.live_allocated, totals.rss.map_or(0, |rss| rss.total)]
}

/// A point, and its position among the events.
type Placed = (u64, Point);

/// Consecutive events, of which only the first to reach each extreme is kept.
#[derive(Clone, Copy)]
struct Span {
    heights: [u64; EXTREMES],
    points: [Placed; EXTREMES],
}

impl Span {
    #[inline]
    fn raise(&mut self, heights: [u64; EXTREMES], point: impl Fn(usize) -> Placed) {
        for (extreme, height) in heights.into_iter().enumerate() {
            if height > self.heights[extreme] {
                (self.heights[extreme], self.points[extreme]) = (height, point(extreme));
            }
        }
    }
}

/// Divides the run into equal spans, and joins them in pairs whenever there are too many.
pub struct Thinner {
    has: Features,
    max_points: usize,
    /// Every point, for as long as they all fit.
    first_points: Vec<Placed>,
    spans: Vec<Span>,
    span_length: u64,
    room_in_last_span: u64,
}

impl Thinner {
    /// `max_points` is taken as at least [`MIN_POINTS`].
    pub fn new(has: &Features, max_points: usize) -> Thinner {
        Thinner {
            has: *has,
            max_points: max_points.max(MIN_POINTS),
            first_points: Vec::new(),
            spans: Vec::new(),
            span_length: 1,
            room_in_last_span: 0,
        }
    }

    /// Call it with each event, and the totals once the heap has applied it.
    #[inline]
    pub fn after(&mut self, event: &Event, totals: &Totals) {
        if !is_settled(event) {
            return;
        }
        let point = |_| (totals.position, Point::new(totals, &self.has));
        if self.first_points.len() < self.max_points {
            self.first_points.push(point(0));
        }
        match self.spans.last_mut() {
            Some(span) if self.room_in_last_span > 0 => span.raise(heights(totals), point),
            _ => self.start(Span { heights: heights(totals), points: [point(0); EXTREMES] }),
        }
        self.room_in_last_span -= 1;
    }

    fn start(&mut self, span: Span) {
        if self.spans.len() == (self.max_points - 2) / (2 * EXTREMES) * 2 {
            let join = |pair: &[Span]| {
                let mut joined = pair[0];
                joined.raise(pair[1].heights, |extreme| pair[1].points[extreme]);
                joined
            };
            self.spans = self.spans.chunks_exact(2).map(join).collect();
            self.span_length *= 2;
        }
        self.spans.push(span);
        self.room_in_last_span = self.span_length;
    }

    /// In order, from the first event to the last.
    pub fn finish(self, totals: &Totals) -> Vec<Point> {
        let mut points = self.first_points;
        if points.len() == self.max_points {
            points.truncate(1);
            points.extend(self.spans.iter().flat_map(|span| span.points));
            points.sort_by_key(|&(position, _)| position);
        }
        if totals.position > 0 {
            points.push((totals.position, Point::new(totals, &self.has)));
        }
        let mut points: Vec<Point> = points.into_iter().map(|(_, point)| point).collect();
        points.dedup();
        points
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Op;

    /// Every point, and the thinned ones.
    fn points(events: Vec<Event>, max_points: usize) -> (Vec<Point>, Vec<Point>) {
        let trace = Trace::of_events(events);
        let (mut heap, mut all) = (HeapState::new(&trace.meta), Vec::new());
        let mut thinner = Thinner::new(&trace.meta.has, max_points);
        let follow = |event: &Event| {
            heap.apply(event);
            thinner.after(event, heap.totals());
            all.extend(is_settled(event).then(|| Point::new(heap.totals(), &trace.meta.has)));
        };
        trace.for_each(follow).unwrap();
        (all, thinner.finish(heap.totals()))
    }

    #[test]
    fn a_short_run_keeps_every_point() {
        let events = vec![
            Event::heap_change(0, 100),
            Event { slack: 6, ..Event::new(Op::Malloc, 1, 10) },
            Event::new(Op::Malloc, 2, 20),
            Event::new(Op::Free, 1, 0),
        ];
        let columns = |point: &Point| {
            (point.allocated_total, point.live_allocated, point.live_requested, point.heap)
        };
        let expected = [(10, 16, 10), (30, 36, 30), (30, 20, 20)]
            .map(|(total, allocated, live)| (total, Some(allocated), live, Some(100)));
        assert!(points(events, 0).1.iter().map(columns).eq(expected));
    }

    #[test]
    fn thinning_keeps_the_ends_and_the_first_of_each_peak() {
        let columns: [fn(&Point) -> Option<u64>; 4] =
            [|at| Some(at.live_requested), |at| at.live_allocated, |at| at.heap, |at| at.rss];
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let max_points = rng.usize(MIN_POINTS..200);
            let events = (0..rng.usize(10..3000)).flat_map(|_| {
                let op = [Op::Malloc, Op::Free, Op::Rss][rng.usize(..3)];
                let call = Event::new(op, rng.u64(1..50), rng.u64(..999));
                [Event::heap_change(0, rng.i64(-900..999)), Event { slack: rng.u32(..2), ..call }]
            });
            let (all, thinned) = points(events.collect(), max_points);
            assert!(thinned.len() <= max_points);
            assert!(thinned.is_sorted_by_key(|point| point.calls));
            assert_eq!((thinned.first(), thinned.last()), (all.first(), all.last()));
            for column in columns {
                let peak = all.iter().rev().max_by_key(|point| column(point)).unwrap();
                assert!(column(peak) <= Some(0) || thinned.contains(peak), "seed {seed}");
            }
        }
    }
}
