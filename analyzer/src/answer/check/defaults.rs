//! The limits that apply where a budget sets none: 10% over the baseline, plus a margin for chance.
//!
//! With threads, the peak depends on whether the threads' own peaks happen to coincide. The sum of
//! those peaks does not, so it tells a program that really uses more from an unlucky run.

use super::Measure;
use super::summary::Summary;

const TOLERANCE: f64 = 0.1;
const KIB: f64 = 1024.0;
/// stdio's buffer is this large for a file, and smaller for a terminal.
const BUFFER: f64 = 4.0 * KIB;
/// Twice the step by which glibc grows an arena.
const HEAP_STEP: f64 = 256.0 * KIB;

/// The default limit on `measure`. `None` if either run lacks a figure that it needs.
pub fn limit(measure: Measure, baseline: &Summary, run: &Summary) -> Option<f64> {
    let before = baseline.value(measure)?;
    let over = |least: f64| before + least.max(before * TOLERANCE);
    let threads = baseline.threads.max(1) as f64;
    Some(match measure {
        Measure::Allocations => over(4.0),
        Measure::Leaked => over(64.0),
        Measure::Allocated => over(BUFFER),
        Measure::PeakLive => {
            let limit = over(BUFFER);
            let same_threads = baseline.thread_peaks as f64 + (limit - before);
            if run.thread_peaks as f64 <= same_threads { limit.max(same_threads) } else { limit }
        }
        Measure::PeakHeap => over(threads * HEAP_STEP) * spread(baseline),
        Measure::Fragmentation => {
            // Using less of the same heap is no regression.
            let heap = baseline.value(Measure::PeakHeap)? + threads * HEAP_STEP;
            let same_heap = heap / run.value(Measure::PeakLive)?.max(1.0);
            same_heap.max((1.0 + before) * (1.0 + TOLERANCE) * spread(run)) - 1.0
        }
        Measure::Pinned => {
            let least = (64.0 * KIB).max(baseline.value(Measure::PeakHeap)? / 100.0);
            let limit = over(least);
            // While one thread works, the worst moment may catch another half way through freeing
            // its blocks. That is chance, unless the pages stay pinned to the end.
            let lasting = limit.max(baseline.pinned_at_end? as f64 * (1.0 + TOLERANCE));
            let lasts =
                run.pinned_at_end? as f64 > lasting * spread(baseline) + threads * HEAP_STEP;
            let freeing = baseline.value(Measure::PeakHeap)? * spread(baseline);
            if baseline.busy_threads > 1 && !lasts { limit.max(freeing) } else { limit }
        }
    })
}

/// The factor by which the peak would be higher if all threads had peaked at the same time.
fn spread(summary: &Summary) -> f64 {
    let peak = summary.value(Measure::PeakLive).unwrap_or(0.0).max(1.0);
    (summary.thread_peaks as f64 / peak).max(1.0)
}
