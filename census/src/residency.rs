//! Lists the resident pages, and which of them are huge, blank, or common to several processes.

use crate::list::{List, Run, first_in};
use crate::maps::Mapping;
use crate::memory::Memory;
use crate::pages::{self, Pages};
use crate::proc::Files;
use crate::{Error, Result, page_size};

/// The most pages that are read to find blank ones. Past that, each stands for its neighbours.
const BLANK_SAMPLES: u64 = 8192;

/// The resident bytes that are the tracer's.
#[derive(Default, Clone, Copy)]
pub(crate) struct TracerShare {
    pub anonymous: u64,
    /// The bytes, anonymous or not, that no other process has mapped.
    pub exclusive: u64,
}

/// Each list is in ascending order. Each method does one step from `from`, and says where the next
/// one starts.
pub(crate) struct Residency<'a> {
    pub resident: List<'a, Run>,
    pub huge: List<'a, Run>,
    pub blank: List<'a, Run>,
    pub common: List<'a, Run>,
    pub tracer: TracerShare,
    /// Whether to try `PAGEMAP_SCAN`.
    pub can_scan: bool,
}

impl Residency<'_> {
    pub fn clear(&mut self) {
        self.resident.clear();
        self.huge.clear();
        self.blank.clear();
        self.common.clear();
        self.tracer = TracerShare::default();
    }

    pub fn find_resident(
        &mut self,
        files: &Files,
        mapping: &mut Mapping,
        from: u64,
    ) -> Result<u64> {
        let (run, may_be_file) = (Run::new(from, mapping.run.end), mapping.is_file_backed());
        if mapping.is_tracers && mapping.is_inaccessible() {
            return Ok(run.end);
        }
        if mapping.is_tracers {
            return pages::read(files, run, &mut |run, pages| {
                let kind = if pages.is_anonymous {
                    &mut self.tracer.anonymous
                } else {
                    &mut mapping.mapped
                };
                *kind += run.len();
                self.tracer.exclusive += if pages.is_exclusive { run.len() } else { 0 };
                Ok(())
            });
        }
        if self.can_scan {
            match pages::scan(files, run, may_be_file, &mut |run, it| self.add(mapping, run, it)) {
                Err(Error::Unreadable) => self.can_scan = false,
                reached => return reached,
            }
        }
        self.find_without_scan(files, mapping, run)
    }

    fn find_without_scan(&mut self, files: &Files, mapping: &mut Mapping, run: Run) -> Result<u64> {
        // Reading takes as long for an empty range as for a full one, so reservations are left out.
        let widest = if mapping.is_inaccessible() { 16 << 20 } else { 256 << 30 };
        if mapping.run.len() > widest {
            return Ok(run.end);
        }
        let mut memory = Memory::new(files, &[]);
        pages::read(files, run, &mut |run, pages| {
            if pages.is_exclusive || !pages.is_anonymous {
                return self.add(mapping, run, pages);
            }
            // Only its contents tell a page that was never written from one that a fork shares.
            let mut written = run.range().step_by(page_size() as usize);
            written.try_for_each(|page| match memory.is_blank(page) {
                true => Ok(()),
                false => self.add(mapping, Run::new(page, page + page_size()), pages),
            })
        })
    }

    fn add(&mut self, mapping: &mut Mapping, run: Run, pages: Pages) -> Result<()> {
        if !pages.is_anonymous {
            mapping.mapped += run.len();
            return Ok(());
        }
        if pages.is_huge {
            self.huge.add(run)?;
        }
        self.resident.add(run)
    }

    pub fn find_common(&mut self, files: &Files, from: u64) -> Result<Option<u64>> {
        let (Some(start), Some(last)) = (first_in(&self.resident, from), self.resident.last())
        else {
            return Ok(None);
        };
        let reached = pages::read(files, Run::new(start, last.end), &mut |run, pages| {
            if pages.is_exclusive || !pages.is_anonymous {
                return Ok(());
            }
            let first = self.resident.partition_point(|resident| resident.end <= run.start);
            let mut overlaps = self.resident[first..].iter().take_while(|it| it.start < run.end);
            overlaps.try_for_each(|it| {
                self.common.add(Run::new(it.start.max(run.start), it.end.min(run.end)))
            })
        });
        reached.map(Some)
    }

    pub fn find_blank(&mut self, files: &Files, mut from: u64) -> Result<Option<u64>> {
        const SAMPLES_PER_STEP: usize = 128;
        // The stride is a power of 16 pages, so it seldom changes, and successive censuses sample
        // the same pages.
        let pages = (self.huge.bytes() / page_size()).div_ceil(BLANK_SAMPLES).next_power_of_two();
        let stride = page_size() << pages.ilog2().next_multiple_of(4);
        let mut memory = Memory::new(files, &self.resident);
        for _ in 0..SAMPLES_PER_STEP {
            let Some(huge) = self.huge.get(self.huge.partition_point(|run| run.end <= from)) else {
                return Ok(None);
            };
            let start = huge.start.max(from);
            let run = Run::new(start, huge.end.min((start + 1).next_multiple_of(stride)));
            // Hash the position. A fixed offset could hit the same part of every buffer of one
            // size.
            let mixed = (start / page_size()).wrapping_mul(0x9e37_79b9_7f4a_7c15);
            let mixed = (mixed ^ mixed >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
            let page = start + mixed % (run.len() / page_size()) * page_size();
            if memory.piece(page).is_some() && memory.is_blank(page) {
                self.blank.add(run)?;
            }
            from = run.end;
        }
        Ok(Some(from))
    }
}
