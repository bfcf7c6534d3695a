//! The state of a census between its steps.

mod stages;

use tracemalloc_trace::census::{CensusWriter, Totals};

use crate::Hints;
use crate::areas::Areas;
use crate::caches::Caches;
use crate::list::{List, take_bytes};
use crate::maps::Maps;
use crate::proc::Status;
use crate::residency::{Residency, TracerShare};
use stages::Stage;

/// What one census is to do.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Plan {
    pub hints: Hints,
    /// The largest RSS for which to ask for the proportional one. That step takes up to 40 ms a GiB.
    pub proportional_up_to: u64,
    /// Make no `ioctl` call, as if the kernel were older than 6.7.
    pub avoids_ioctl: bool,
    /// Copied into the census's totals.
    pub asked_for_huge_pages: bool,
}

/// Takes one census after another, in memory that the caller supplies.
pub struct Survey<'a> {
    plan: Plan,
    stage: Stage,
    status: Status,
    totals: Totals,
    maps: Maps<'a>,
    residency: Residency<'a>,
    areas: Areas<'a>,
    caches: Caches<'a>,
    writer: CensusWriter<'a>,
}

impl<'a> Survey<'a> {
    /// The 64-bit words to try first. After [`crate::Error::Full`], try four times as many.
    pub const FIRST_WORDS: usize = 64 << 10;
    pub const MOST_WORDS: usize = Self::FIRST_WORDS << 8;

    /// It touches only as much of `memory` as a census needs.
    pub fn new(mut memory: &'a mut [u64]) -> Survey<'a> {
        let memory = &mut memory;
        let text = take_bytes(memory, Maps::TEXT_LEN);
        let chains = List::new(memory, 8 << 10);
        // In 64ths of the rest.
        let share = size_of_val(*memory) / 64;
        Survey {
            plan: Plan::default(),
            stage: Stage::Done,
            status: Status::default(),
            totals: Totals::default(),
            maps: Maps::new(List::new(memory, 6 * share), List::new(memory, 4 * share), text),
            residency: Residency {
                resident: List::new(memory, 16 * share),
                huge: List::new(memory, share),
                blank: List::new(memory, 2 * share),
                common: List::new(memory, 8 * share),
                tracer: TracerShare::default(),
                can_scan: true,
            },
            areas: Areas {
                areas: List::new(memory, 4 * share),
                threads: List::new(memory, share / 2),
                module: None,
            },
            caches: Caches {
                tops: List::new(memory, share),
                arenas: List::new(memory, share / 2),
                cached: List::new(memory, 14 * share),
                chains,
                chunks: 0,
            },
            writer: CensusWriter::new(take_bytes(memory, 7 * share)),
        }
    }

    /// Drops any census that is under way.
    pub fn begin(&mut self, plan: Plan) {
        self.maps.clear();
        self.residency.clear();
        self.areas.clear();
        self.caches.clear();
        self.residency.can_scan = !plan.avoids_ioctl;
        (self.plan, self.stage, self.totals) = (plan, Stage::Status, Totals::default());
    }

    /// Whether the next step follows glibc's lists, which can take long and may be skipped.
    pub fn is_reading_caches(&self) -> bool {
        matches!(self.stage, Stage::Caches { .. })
    }

    /// Leaves the caches unknown, if they are being read.
    pub fn skip_caches(&mut self) {
        if self.is_reading_caches() {
            self.caches.cached.clear();
            self.stage = self.after_caches();
        }
    }

    /// Whether the next step asks for the proportional RSS, and so is a long one.
    pub fn is_at_long_step(&self) -> bool {
        matches!(self.stage, Stage::Proportional)
    }

    /// Skips the caches and the proportional RSS, unless they have been read already.
    pub fn hurry(&mut self) {
        self.plan.proportional_up_to = 0;
        self.skip_caches();
        if self.is_at_long_step() {
            self.stage = Stage::Totals;
        }
    }

    /// Whether the resident pages and the areas, which matter most, have been read.
    pub fn has_pages(&self) -> bool {
        use Stage::*;
        matches!(
            self.stage,
            Caches { .. } | Proportional | Totals | WriteAreas { .. } | WriteRanges { .. }
        )
    }

    /// The payload of a census block, once [`Survey::step`] has said that it is done.
    pub fn payload(&self) -> &[u8] {
        self.writer.payload()
    }
}
