//! The markers that `analyze control` set. They have a time, and no place in any lane.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use tracemalloc_trace::{Event, Op};

use crate::input::Metadata;

/// Ordered by nanoseconds of `CLOCK_MONOTONIC`. It is a set because a marker can be both in the
/// trace and in the rings file.
pub(super) type OutsideMarkers = BTreeSet<(u64, String)>;

/// Events for those that lie within `times`, which count from `began`. `meta` gets all the names.
pub(super) fn events(
    markers: OutsideMarkers,
    began: u64,
    times: RangeInclusive<u64>,
    meta: &mut Metadata,
) -> Vec<Event> {
    let mut ids: foldhash::HashMap<_, _> =
        meta.markers.iter().map(|(&id, name)| (name.clone(), id)).collect();
    let mut unused = 0;
    let mut event = |(nanos, name): (u64, String)| {
        let id = ids.entry(name).or_insert_with_key(|name| {
            while meta.markers.contains_key(&unused) {
                unused += 1;
            }
            meta.markers.insert(unused, name.clone());
            unused
        });
        Event { time: nanos.saturating_sub(began), ..Event::new(Op::Marker, *id, 0) }
    };
    markers.into_iter().map(&mut event).filter(|event| times.contains(&event.time)).collect()
}
