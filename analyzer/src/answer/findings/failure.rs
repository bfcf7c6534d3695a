//! A request that an embedded heap could not serve.

use super::{Evidence, Finding, Kind};
use crate::measures::failures::Cause;
use crate::words::{bytes, duration};

pub(super) fn find(evidence: &Evidence) -> Option<Finding> {
    let first = evidence.failures.iter().find(|failure| failure.cause != Cause::Refused)?;
    let (free, largest) = (bytes(first.free_bytes?), bytes(first.largest_hole_bytes?));
    let when = first.time_ns.map(|nanos| format!(" at {}", duration(nanos))).unwrap_or_default();
    let from =
        first.site.as_ref().map(|site| format!(" from {}", site.label())).unwrap_or_default();
    let request = format!("a request for {}{from} failed{when}", bytes(first.requested_bytes));
    let room = first.room_to_grow_bytes.filter(|&room| room > 0);
    let room = room.map(|room| format!(" and {} left to grow", bytes(room))).unwrap_or_default();
    let (kind, text) = match first.cause {
        Cause::Fragmented => (
            Kind::HeapFragmented,
            format!(
                "The heap was fragmented: {request} with {free} free{room}, because the largest hole was {largest}. Keep long-lived blocks apart from short-lived ones, or compare other policies with `analyze replay`."
            ),
        ),
        _ => (
            Kind::HeapFull,
            format!(
                "The heap was full: {request} with {free} free{room} (largest hole {largest}). Raise the limit, or see what takes the room with `analyze sites --by live`."
            ),
        ),
    };
    Some(Finding::new(kind, first.requested_bytes, first.site.clone(), text))
}
