//! Finds the moments that `--at` can name, in one pass.

mod past;
#[cfg(test)]
mod tests;
mod worst;

use std::fmt;
use std::str::FromStr;

use anyhow::{Result, bail};

use crate::heap_state::{HeapState, Hold, Snapshot, Stretch, Totals, is_settled};
use crate::input::Metadata;
use crate::words::{self, duration};
use crate::{Event, Op};
use worst::Worst;

pub use worst::Aftermath;

pub use crate::released::measures_moments::*;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Moment {
    PeakLive,
    PeakHeap,
    /// When the heap exceeds the live bytes most, leaving out a final teardown.
    Worst,
    End,
    /// Nanoseconds since the start.
    Time(u64),
    /// The n-th marker of this name, from 1.
    Marker(String, u64),
}

impl Moment {
    /// The one to show when none is asked for.
    pub fn usual(meta: &Metadata) -> Moment {
        if meta.has.heap_size { Moment::Worst } else { Moment::PeakLive }
    }

    /// Completes "At …".
    pub(crate) fn in_words(&self) -> String {
        match self {
            Moment::PeakLive => "the peak of the live bytes".into(),
            Moment::PeakHeap => "the heap's peak".into(),
            Moment::Worst => "the worst moment".into(),
            Moment::End => "the end".into(),
            Moment::Time(_) => self.to_string(),
            Moment::Marker(..) => format!("marker {self}"),
        }
    }
}

/// For `--help`.
pub const MOMENT_HELP: &str = "peak-live, peak-heap, worst, end, a time such as 1.5s or 200ms, or a marker's name (NAME#3 for its third time)";

impl FromStr for Moment {
    type Err = std::convert::Infallible;

    /// `marker:NAME` names a marker that would otherwise read as something else.
    fn from_str(text: &str) -> Result<Moment, Self::Err> {
        Ok(match text {
            "peak-live" => Moment::PeakLive,
            "peak-heap" => Moment::PeakHeap,
            "worst" => Moment::Worst,
            "end" => Moment::End,
            _ => words::parse_time(text).map(Moment::Time).unwrap_or_else(|| {
                let text = text.strip_prefix("marker:").unwrap_or(text);
                let numbered =
                    text.rsplit_once('#').and_then(|(name, nth)| Some((name, nth.parse().ok()?)));
                let (name, nth) = numbered.unwrap_or((text, 1));
                Moment::Marker(name.into(), nth)
            }),
        })
    }
}

impl fmt::Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Moment::PeakLive => f.write_str("peak-live"),
            Moment::PeakHeap => f.write_str("peak-heap"),
            Moment::Worst => f.write_str("worst"),
            Moment::End => f.write_str("end"),
            Moment::Time(nanos) => f.write_str(&duration(*nanos)),
            Moment::Marker(name, 1) => f.write_str(name),
            Moment::Marker(name, nth) => write!(f, "{name}#{nth}"),
        }
    }
}

enum Search {
    PeakLive,
    PeakHeap,
    Worst(Worst),
    End,
    /// The caller supplied the moment: see [`Finder::of_hold`].
    Found,
    Time {
        nanos: u64,
        passed: bool,
    },
    Marker {
        id: u64,
        remaining: u64,
    },
}

/// Follows the events and keeps hold of one moment.
pub struct Finder {
    moment: Moment,
    search: Search,
    hold: Hold,
    highest: u64,
}

impl Finder {
    /// Fails if the trace cannot have this moment.
    pub fn new(moment: &Moment, meta: &Metadata, heap: &mut HeapState) -> Result<Finder> {
        let folded = past::folded_markers(moment, meta)?;
        let search = match moment {
            Moment::PeakHeap | Moment::Worst if !meta.has.heap_size => {
                bail!(
                    "this trace has no heap size, so it has no `{moment}` moment; use peak-live or end, or give it a heap with `--with first-fit` in frag, sites or heapmap"
                )
            }
            Moment::Time(_) if !meta.has.time => {
                bail!("this trace has no times; use peak-live or end")
            }
            Moment::PeakLive => Search::PeakLive,
            Moment::PeakHeap => Search::PeakHeap,
            Moment::Worst => Search::Worst(Worst::new(meta, heap)),
            Moment::End => Search::End,
            Moment::Time(nanos) => Search::Time { nanos: *nanos, passed: false },
            Moment::Marker(name, nth) => {
                Search::Marker { id: marker_id(meta, name)?, remaining: (*nth).max(1) - folded }
            }
        };
        Ok(Finder { moment: moment.clone(), search, hold: heap.new_hold(), highest: 0 })
    }

    /// A finder for a moment that the caller has already found and holds with `hold`.
    pub(crate) fn of_hold(hold: Hold, heap: &HeapState) -> Finder {
        let moment = Moment::Time(heap.held_totals(hold).time);
        Finder { moment, search: Search::Found, hold, highest: 0 }
    }

    /// Call it with each event before the heap applies it. Only a time needs this.
    #[inline]
    pub fn before(&mut self, event: &Event, heap: &mut HeapState) {
        if let Search::Time { nanos, passed: passed @ false } = &mut self.search
            && event.time > *nanos
        {
            *passed = true;
            heap.hold(self.hold);
        }
    }

    /// Call it with each event after the heap has applied it.
    #[inline(always)]
    pub fn after(&mut self, event: &Event, heap: &mut HeapState) {
        if !is_settled(event) {
            return;
        }
        let height = match &mut self.search {
            Search::PeakLive => heap.totals().live_requested,
            Search::PeakHeap => heap.totals().heap(),
            Search::Worst(worst) => return worst.after(heap),
            Search::Marker { id, remaining: remaining @ 1.. }
                if event.op == Op::Marker && event.address == *id =>
            {
                *remaining -= 1;
                u64::from(*remaining == 0)
            }
            _ => return,
        };
        if height > self.highest {
            self.highest = height;
            heap.hold(self.hold);
        }
    }

    /// Whether [`Finder::skip`] can stand for the events of the stretch.
    pub fn can_skip(&self, stretch: &Stretch) -> bool {
        match &self.search {
            Search::PeakLive => stretch.extremes.highest_live <= self.highest,
            Search::Worst(worst) => worst.can_skip(stretch),
            Search::Time { nanos, passed } => *passed || stretch.end.time <= *nanos,
            Search::PeakHeap | Search::End | Search::Found | Search::Marker { .. } => true,
        }
    }

    pub fn skip(&mut self, stretch: &mut Stretch) {
        if let Search::Worst(worst) = &mut self.search {
            worst.skip(stretch);
        }
    }

    /// What became of the free bytes of the moment, which `totals` describe.
    pub fn aftermath(&self, totals: &Totals, heap: &HeapState) -> Aftermath {
        match &self.search {
            Search::Worst(worst) => worst.aftermath(heap),
            _ => Aftermath::of(totals),
        }
    }

    /// Whether a search for the worst moment has left out a final teardown.
    pub fn left_out_teardown(&self, heap: &HeapState) -> bool {
        matches!(&self.search, Search::Worst(worst) if worst.torn_down(heap))
    }

    pub fn moment(&self) -> &Moment {
        &self.moment
    }

    /// Call it after the last event.
    pub fn snapshot<'a>(&self, heap: &'a HeapState) -> Result<Snapshot<'a>> {
        Ok(self.found(heap)?.map_or_else(|| heap.snapshot_now(), |hold| heap.snapshot(hold)))
    }

    /// The totals of [`Finder::snapshot`], without collecting and sorting its blocks.
    pub fn totals<'a>(&self, heap: &'a HeapState) -> Result<&'a Totals> {
        Ok(self.found(heap)?.map_or(heap.totals(), |hold| heap.held_totals(hold)))
    }

    /// The hold that is on the moment, or `None` if that is the present.
    fn found(&self, heap: &HeapState) -> Result<Option<Hold>> {
        Ok(match &self.search {
            Search::End => None,
            Search::Worst(worst) => Some(worst.hold(heap)),
            Search::Time { nanos, passed: false } if *nanos == heap.totals().time => None,
            Search::Time { passed: false, .. } => {
                bail!(
                    "the trace ends at {}, before {}; use `end`",
                    duration(heap.totals().time),
                    self.moment
                )
            }
            Search::Marker { remaining: 1.., .. } => {
                bail!("the trace ends before marker `{}`", self.moment)
            }
            _ => Some(self.hold),
        })
    }
}

/// The `address` of the events of the marker `name`.
fn marker_id(meta: &Metadata, name: &str) -> Result<u64> {
    if let Some((&id, _)) = meta.markers.iter().find(|marker| marker.1 == name) {
        return Ok(id);
    }
    let mut names: Vec<&str> = meta.markers.values().map(String::as_str).collect();
    names.sort_unstable();
    let known = match names.len() {
        0 => "this trace has no markers".into(),
        count => format!("its {count} markers include {}", names[..count.min(12)].join(", ")),
    };
    bail!("this trace has no moment named `{name}`; use {MOMENT_HELP}; {known}")
}
