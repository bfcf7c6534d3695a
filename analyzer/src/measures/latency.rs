//! How long each kind of call took, in a trace with timing.
//!
//! Percentiles are by nearest rank. They are exact below 1,024 ns and at most 0.2% low above.

use serde::Serialize;

use crate::{Event, Op};

/// A duration keeps this many of its leading bits.
const PRECISION: u32 = 10;

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Latency {
    pub op: &'static str,
    pub calls: u64,
    pub total_ns: u64,
    pub p50_ns: u64,
    pub p90_ns: u64,
    pub p99_ns: u64,
    pub p999_ns: u64,
    pub max_ns: u64,
}

#[derive(Debug, Clone, Default)]
struct Durations {
    by_bucket: Vec<u64>,
    total: u64,
    max: u32,
}

#[derive(Debug, Clone, Default)]
pub struct Tracker {
    by_op: [Durations; Op::Free as usize + 1],
}

fn bucket_of(nanos: u32) -> usize {
    let shift = (u32::BITS - nanos.leading_zeros()).saturating_sub(PRECISION);
    (shift << PRECISION | nanos >> shift) as usize
}

fn start_of(bucket: usize) -> u64 {
    (bucket as u64 % (1 << PRECISION)) << (bucket >> PRECISION)
}

impl Tracker {
    #[inline]
    pub fn after(&mut self, event: &Event) {
        let Some(durations) = self.by_op.get_mut(event.op as usize) else { return };
        let bucket = bucket_of(event.duration);
        if durations.by_bucket.len() <= bucket {
            durations.by_bucket.resize(bucket + 1, 0);
        }
        durations.by_bucket[bucket] += 1;
        durations.total = durations.total.saturating_add(event.duration.into());
        durations.max = durations.max.max(event.duration);
    }

    /// One entry for each operation that was called.
    pub fn finish(&self) -> Vec<Latency> {
        let latency = |op: &Op| self.by_op.get(*op as usize)?.summarize(op.name());
        Op::ALL.iter().filter_map(latency).collect()
    }
}

impl Durations {
    fn summarize(&self, op: &'static str) -> Option<Latency> {
        let counts = self.by_bucket.iter().enumerate();
        let counts = counts.map(|(bucket, &count)| (start_of(bucket), count));
        let at = |per_mille| super::sizes::percentile(counts.clone(), per_mille);
        Some(Latency {
            op,
            calls: self.by_bucket.iter().sum(),
            total_ns: self.total,
            p50_ns: at(500)?,
            p90_ns: at(900)?,
            p99_ns: at(990)?,
            p999_ns: at(999)?,
            max_ns: self.max.into(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_of_one_to_a_thousand() {
        let mut tracker = Tracker::default();
        let mut call = |op, duration| tracker.after(&Event { duration, ..Event::new(op, 1, 1) });
        (1..=1000).for_each(|nanos| call(Op::Malloc, nanos));
        call(Op::Free, 1_000_000);
        call(Op::Rss, 5);
        let [malloc, free] = &tracker.finish()[..] else { panic!("two kinds of call") };
        let expected = Latency {
            op: "malloc",
            calls: 1000,
            total_ns: 500_500,
            p50_ns: 500,
            p90_ns: 900,
            p99_ns: 990,
            p999_ns: 999,
            max_ns: 1000,
        };
        assert_eq!(*malloc, expected);
        assert_eq!((free.p50_ns, free.max_ns), (976 * 1024, 1_000_000));
    }
}
