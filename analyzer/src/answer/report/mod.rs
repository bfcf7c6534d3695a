//! The data behind the report page. Every list has a maximum length.
//!
//! The trace is read twice: for the diagnosis and the totals, and then for the heap map, whose
//! layout and moments are only known after the first reading.

mod baseline;
mod flame;
mod names;
mod readings;
mod replays;
mod sites;
mod sizes;

use serde::Serialize;

use super::cures::Advice;
use super::findings::Finding;
use super::frag::{Frag, Judged};
use crate::measures::account::Memory;
use crate::measures::heapmap::HeapMap;
use crate::measures::lifetimes::Lifetimes;
use crate::measures::moments::Moment;
use crate::measures::timeline::Point;
use crate::measures::waste::Waste;

pub use baseline::{Baseline, compare};
pub use readings::measure;
pub(crate) use readings::{page, show_pool_at_fault};
pub use replays::{Replays, replay};
pub(crate) use replays::{add_replays, check_names};
pub use sites::Sites;
pub use sizes::Sizes;

/// A [`Report`], and the fields added since version 0.1 published that struct.
#[derive(Debug, Serialize)]
pub(crate) struct Page {
    #[serde(flatten)]
    pub report: Report,
    /// `None` without a census.
    pub memory: Option<Memory>,
    /// Completes "RSS was 5 MiB".
    pub measured_when: String,
    pub findings: Vec<Finding>,
    /// The input to the search for cures.
    #[serde(skip)]
    pub judged: Option<Judged>,
    pub advice: Option<Advice>,
}

impl From<Report> for Page {
    fn from(report: Report) -> Page {
        let (measured_when, findings) = Default::default();
        Page { report, memory: None, measured_when, findings, judged: None, advice: None }
    }
}

#[derive(Debug, Serialize)]
pub struct Report {
    /// The command line, or else the trace's file name.
    pub title: String,
    /// The figures of `analyze frag`. Its `focus` and command line are moved to `focus` and
    /// `title`.
    pub frag: Frag,
    pub warnings: Vec<String>,
    /// The moment that the diagnosis is about. `None` without addresses and a heap size.
    pub focus: Option<Focus>,
    pub timeline: Vec<Point>,
    /// The peaks and the other moments that the map has a frame for, as `--at` names them.
    pub moments: Vec<Landmark>,
    /// The first few markers.
    pub markers: Vec<Landmark>,
    pub marker_count: u64,
    /// `None` without addresses.
    pub map: Option<HeapMap>,
    /// `None` without stacks.
    pub sites: Option<Sites>,
    pub sizes: Sizes,
    pub lifetimes: Lifetimes,
    pub replays: Option<Replays>,
    pub baseline: Option<Baseline>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Focus {
    #[serde(skip)]
    pub at: Moment,
    /// As `--at` names it.
    pub moment: String,
    /// Completes "At …".
    pub in_words: String,
    pub waste: Waste,
}

#[derive(Debug, Clone, Serialize)]
pub struct Landmark {
    pub name: String,
    pub point: Point,
}
