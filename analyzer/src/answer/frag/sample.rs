//! What `frag` can say of a sampled trace.

use serde::Serialize;
use serde_json::{Value, to_value};

use crate::answer::findings::{EstimatedSite, Evidence, Gauge};
use crate::measures::account::{Charge, Figure};

/// Errors are worked out for this many sites. Smaller ones have few picked pages or none.
const MAX_SITES: usize = 50;

/// The keys whose values are exact in a sample, or carry their errors. Any other is unknown.
const KNOWN_KEYS: [&str; 17] = [
    "complete",
    "program",
    "duration_ns",
    "failed_allocations",
    "paused",
    "peak_heap_bytes",
    "final_heap_bytes",
    "peak_rss_bytes",
    "final_rss_bytes",
    "final_anonymous_rss_bytes",
    "diagnosis",
    "memory",
    "memory_is_current",
    "findings",
    "other_traces",
    "processes",
    "total",
];

/// The largest sites first.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Estimates {
    pub users: Vec<EstimatedSite>,
    pub pinning_sites: Vec<EstimatedSite>,
}

impl Estimates {
    /// `None` for a whole trace.
    pub fn of(evidence: &Evidence) -> Option<Estimates> {
        let gauge = Gauge::new(evidence)?;
        Some(Estimates {
            users: gauge.sites(Charge::in_use, Figure::Live, MAX_SITES),
            pinning_sites: gauge.sites(|charge| charge.pinned, Figure::Pinned, MAX_SITES),
        })
    }

    /// `output` as JSON with the keys of a whole trace, and null for each value that a sample
    /// cannot give.
    pub fn restrict(&self, output: &impl Serialize) -> serde_json::Result<Value> {
        let mut output = to_value(output)?;
        if let (Value::Object(all), Value::Object(sites)) = (&mut output, to_value(self)?) {
            let unknown = all.iter_mut().filter(|(key, _)| !KNOWN_KEYS.contains(&key.as_str()));
            unknown.for_each(|(_, value)| *value = Value::Null);
            all.extend(sites);
        }
        Ok(output)
    }
}
