//! What a limit can be put on.

use serde::{Deserialize, Serialize, Serializer};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    PeakLive,
    PeakHeap,
    /// Peak to peak.
    Fragmentation,
    /// At the worst moment.
    Pinned,
    /// Without the runtimes' own, and those suppressed.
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

    /// Whether it can be told for one function.
    pub fn is_per_function(self) -> bool {
        !matches!(self, Measure::PeakHeap | Measure::Fragmentation)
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
