//! What a limit can be put on.

use serde::{Deserialize, Serialize, Serializer};

use crate::measures::account::Parts;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    PeakLive,
    PeakHeap,
    /// The peak heap's excess over the peak of live bytes, as a ratio.
    Fragmentation,
    /// Pinned bytes at the worst moment.
    Pinned,
    /// Leaked bytes, without those that the runtimes keep and those that are suppressed.
    Leaked,
    Allocations,
    /// All bytes requested.
    Allocated,
}

impl Measure {
    pub const ALL: [Measure; 7] = [
        Measure::PeakLive,
        Measure::PeakHeap,
        Measure::Fragmentation,
        Measure::Pinned,
        Measure::Leaked,
        Measure::Allocations,
        Measure::Allocated,
    ];

    /// As budgets and reports spell it.
    pub fn key(self) -> &'static str {
        const KEYS: [&str; 7] = [
            "peak_live",
            "peak_heap",
            "fragmentation",
            "pinned",
            "leaked",
            "allocations",
            "allocated",
        ];
        KEYS[self as usize]
    }

    /// Whether it can be measured for a single function.
    pub fn is_per_function(self) -> bool {
        !matches!(self, Measure::PeakHeap | Measure::Fragmentation)
    }
}

/// A [`Measure`], or a figure of the account at the judged moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Gauge {
    Heap(Measure),
    Rss,
    /// A part of RSS, by its name in the account.
    Part(&'static str),
}

impl Gauge {
    pub(crate) fn of_memory() -> impl Iterator<Item = Gauge> + Clone {
        let parts = Parts::default().named().map(|(name, _)| Gauge::Part(name));
        [Gauge::Rss].into_iter().chain(parts)
    }

    /// As budgets and reports spell it.
    pub(crate) fn key(self) -> String {
        match self {
            Gauge::Heap(measure) => measure.key().into(),
            Gauge::Rss => "rss".into(),
            Gauge::Part(name) => format!("rss_{name}"),
        }
    }
}

impl From<Measure> for Gauge {
    fn from(measure: Measure) -> Gauge {
        Gauge::Heap(measure)
    }
}

impl Serialize for Gauge {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.key())
    }
}

/// Bytes, a count or a ratio. It is written as an integer whenever it is one.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Deserialize)]
#[serde(try_from = "f64")]
pub struct Number(pub f64);

impl From<u64> for Number {
    fn from(whole: u64) -> Number {
        Number(whole as f64)
    }
}

impl TryFrom<f64> for Number {
    type Error = &'static str;

    fn try_from(value: f64) -> Result<Number, Self::Error> {
        if value >= 0.0 { Ok(Number(value)) } else { Err("a measure is negative") }
    }
}

impl Serialize for Number {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.fract() == 0.0 {
            true => serializer.serialize_u64(self.0 as u64),
            false => serializer.serialize_f64(self.0),
        }
    }
}
