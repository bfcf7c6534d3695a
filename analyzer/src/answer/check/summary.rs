//! The figures of a run that a check needs. They hold no time, path or address, so they can be
//! committed.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Measure, Number};
use crate::measures::sites::Site;

/// A trace's summary, and whether it can be used.
#[derive(Debug, Clone, Default)]
pub struct Checked {
    pub trace: String,
    pub program: String,
    pub complete: bool,
    /// Why the trace can neither pass a check nor be a baseline.
    pub problem: Option<String>,
    pub summary: Summary,
    /// Warnings about the files that were needed for function names.
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Summary {
    /// The number of threads that allocated.
    pub threads: u64,
    /// The number of threads that allocated at least 1% of all bytes.
    pub busy_threads: u64,
    /// The sum of each thread's own peak: the most that any scheduling could make `peak_live`.
    pub thread_peaks: u64,
    /// The pinned bytes at the end, when no thread is in the middle of freeing its blocks.
    pub pinned_at_end: Option<u64>,
    pub measures: Readings,
    /// The measures of each function that the budget names.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub functions: BTreeMap<String, Readings>,
    /// RSS and its parts, by their keys in a budget. Empty unless the budget limits one of them.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(super) memory: BTreeMap<String, Reading>,
}

pub type Readings = BTreeMap<Measure, Reading>;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Reading {
    /// `None` if the trace cannot tell.
    #[serde(deserialize_with = "Option::deserialize")]
    pub value: Option<Number>,
    /// Each function's share, in bytes or allocations.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub sites: BTreeMap<String, u64>,
    /// The largest share that was left out of `sites`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unlisted_at_most: Option<u64>,
    #[serde(skip)]
    pub places: BTreeMap<String, Site>,
}

impl Reading {
    /// Gives each site the larger of its two shares.
    pub fn raise_sites(&mut self, other: Reading) {
        for (name, share) in other.sites {
            let known = self.sites.entry(name).or_default();
            *known = share.max(*known);
        }
        self.places.extend(other.places);
    }

    pub fn keep_largest_sites(&mut self, count: usize) {
        let mut shares: Vec<u64> = self.sites.values().copied().collect();
        shares.sort_unstable_by(|a, b| b.cmp(a));
        if let Some(&cutoff) = shares.get(count) {
            self.sites.retain(|_, share| *share > cutoff);
            self.unlisted_at_most = Some(cutoff);
        }
    }
}

impl Summary {
    pub fn value(&self, measure: Measure) -> Option<f64> {
        Some(self.measures.get(&measure)?.value?.0)
    }

    /// Takes each measure from whichever run has more of it.
    pub fn raise_to(&mut self, other: Summary) {
        self.threads = self.threads.max(other.threads);
        self.busy_threads = self.busy_threads.max(other.busy_threads);
        self.pinned_at_end = self.pinned_at_end.max(other.pinned_at_end);
        self.thread_peaks = self.thread_peaks.max(other.thread_peaks);
        raise(&mut self.measures, other.measures);
        raise(&mut self.memory, other.memory);
        for (function, readings) in other.functions {
            raise(self.functions.entry(function).or_default(), readings);
        }
    }
}

fn raise<K: Ord>(ours: &mut BTreeMap<K, Reading>, theirs: BTreeMap<K, Reading>) {
    for (measure, reading) in theirs {
        let known = ours.entry(measure).or_default();
        if reading.value > known.value {
            *known = reading;
        }
    }
}
