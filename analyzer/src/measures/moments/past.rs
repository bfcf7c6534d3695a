//! Refuses a moment that lies in a trace's folded start.

use anyhow::{Result, ensure};

use super::Moment;
use crate::input::Metadata;
use crate::words::duration;

/// Fails if the moment was folded away. Otherwise returns how many markers of its name were.
pub(super) fn folded_markers(moment: &Moment, meta: &Metadata) -> Result<u64> {
    let Some(past) = meta.past() else { return Ok(0) };
    let since = duration(past.until_ns);
    match moment {
        Moment::Time(nanos) => {
            ensure!(
                *nanos >= past.until_ns,
                "the events before {since} are folded into a summary, by --keep; name a later time"
            );
            Ok(0)
        }
        Moment::Marker(name, nth) => {
            let folded = past.markers.get(name).copied().unwrap_or(0);
            ensure!(
                (*nth).max(1) > folded,
                "marker `{moment}` is folded into a summary, by --keep, with all events before {since}; the next of that name is `{name}#{}`",
                folded.saturating_add(1)
            );
            Ok(folded)
        }
        _ => Ok(0),
    }
}
