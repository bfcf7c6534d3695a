//! What a user should know before trusting a replay.

use super::Trial;
use super::script::{Compiled, MAX_LANES};
use super::verdict::is_significant;
use crate::input::Metadata;
use crate::words::{bytes, count};

pub fn about_trace(compiled: &Compiled, meta: &Metadata, uses_workers: bool) -> Vec<String> {
    let (totals, mut warnings) = (&compiled.totals, Vec::new());
    let unknown = totals.unmatched_frees + totals.frees_of_unrecorded;
    if unknown > 0 {
        warnings.push(format!(
            "the trace frees {} blocks that it never allocates; the replay leaves them out",
            count(unknown)
        ));
    }
    if totals.failed_allocations > 0 && meta.process.allocator == "embedded" {
        warnings.push(format!(
            "{} allocations failed in the recorded run; the replay leaves them out",
            count(totals.failed_allocations)
        ));
    }
    if uses_workers && !meta.process.format.is_empty() && compiled.threads == 1 {
        warnings.push(
            "this format has no threads, so the replay runs on one; if the program has several, \
             record it with `analyze record` to see what their arenas and caches cost"
                .into(),
        );
    }
    if uses_workers && compiled.threads_share_lanes {
        warnings
            .push(format!("over {MAX_LANES} threads were alive at once; the replay merges some"));
    }
    warnings
}

/// Warns if 1.5 times the live bytes exceed the limit, since allocators need headroom.
pub fn about_memory(peak_live: u64, limit: u64) -> Option<String> {
    let fit = if peak_live > limit { "will not" } else { "may not" };
    (peak_live.saturating_add(peak_live / 2) > limit).then(|| {
        format!(
            "the replay {fit} fit in memory: {} is live at the peak, and the limit is {}; use a \
             larger machine or --memory-limit, or an embedded heap, which leaves blocks untouched",
            bytes(peak_live),
            bytes(limit)
        )
    })
}

/// The replay on the recorded allocator is the one prediction that can be checked.
pub fn about_accuracy(compiled: &Compiled, baseline: &Trial) -> Option<String> {
    let judged = if compiled.judged.is_end { "final RSS" } else { "RSS at the judged moment" };
    let figures = [
        (judged, compiled.judged.rss_bytes, baseline.judged_rss_bytes),
        ("peak RSS", compiled.totals.peak_rss, baseline.row.peak_rss_bytes),
    ];
    figures.into_iter().find_map(|(which, real, predicted)| {
        let (real, predicted) = real.zip(predicted)?;
        let cause = match predicted > real {
            true if compiled.has_censuses => {
                "the program tunes the allocator or gives pages back itself, or its runs differ"
            }
            true => "the program never touched some of its memory",
            false if compiled.totals.has_inherited_blocks() => {
                "the heap had free memory before the trace began, which a replay lacks"
            }
            false if compiled.has_censuses => {
                "the program tunes the allocator itself, or the allocator's version differs"
            }
            false => "the program has memory outside malloc, or the allocator's version differs",
        };
        is_significant(real.abs_diff(predicted), real).then(|| {
            format!(
                "the replay on {} disagrees with the recorded run: {which} is {}, not {}; most \
                 likely {cause}, so the predictions and their order are uncertain",
                baseline.row.allocator,
                bytes(predicted),
                bytes(real)
            )
        })
    })
}
