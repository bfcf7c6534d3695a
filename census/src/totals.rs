//! Takes the tracer's memory out of the kernel's totals.

use tracemalloc_trace::census::Totals;

use crate::maps::{Backing, Mapping};
use crate::proc::Status;
use crate::residency::Residency;

/// Computes the totals, and decides which files are on tmpfs: those whose resident bytes fit in the
/// kernel's total of shared memory. Asking the file system instead could hang, as on a network or
/// under FUSE.
pub(crate) fn settle(status: &Status, residency: &Residency, mappings: &mut [Mapping]) -> Totals {
    let sum = |mappings: &[Mapping], wanted: fn(&Mapping) -> bool| -> u64 {
        mappings.iter().filter(|it| wanted(it)).map(|it| it.mapped).sum()
    };
    let mut left = status.shared.saturating_sub(sum(mappings, |it| it.backing == Backing::Shared));
    for is_private in [false, true] {
        for mapping in mappings.iter_mut().filter(|it| it.is_private() == is_private) {
            // The kernel's total is a little older than the mapping's.
            let fits = left > 0 && mapping.mapped - mapping.mapped / 8 <= left;
            if mapping.backing == Backing::FileOrShared && fits {
                mapping.backing = Backing::Shared;
                left = left.saturating_sub(mapping.mapped);
            }
        }
    }
    let tracer_shared = sum(mappings, |it| it.is_tracers && it.backing == Backing::Shared);

    let mut totals = Totals::default();
    totals.tracer_anonymous = residency.tracer.anonymous;
    totals.tracer_mapped = sum(mappings, |it| it.is_tracers);
    totals.anonymous = residency.resident.bytes();
    totals.file = status.file.saturating_sub(totals.tracer_mapped - tracer_shared);
    totals.shared = status.shared.saturating_sub(tracer_shared);
    (totals.swapped, totals.threads) = (status.swapped, status.threads);
    totals
}
