//! The stages of a census, in order.

use tracemalloc_trace::Packer;
use tracemalloc_trace::census::{Area, MAX_RANGES, Part};

use super::Survey;
use crate::list::Run;
use crate::maps::Backing;
use crate::memory::Memory;
use crate::proc::{self, Files, Status};
use crate::{Error, Result, pages, totals};

#[derive(Clone, Copy)]
pub(super) enum Stage {
    Status,
    Maps,
    Resident {
        mapping: usize,
        from: u64,
    },
    Common {
        from: u64,
    },
    Areas {
        mapping: usize,
        end: u64,
    },
    Blank {
        from: u64,
    },
    Arenas,
    /// The threads come first, and then the arenas.
    Caches {
        owner: usize,
    },
    Proportional,
    Totals,
    WriteAreas {
        first: usize,
    },
    WriteRanges {
        list: usize,
        first: usize,
    },
    Done,
}

impl Survey<'_> {
    /// Does a little more, and says whether the census is done.
    pub fn step(&mut self, files: &Files, packer: &mut Packer) -> Result<bool> {
        self.stage = match self.stage {
            Stage::Status => {
                self.status = Status::read(files.status)?;
                Stage::Maps
            }
            Stage::Maps => match self.maps.step(files, &self.plan.hints)? {
                true => Stage::Resident { mapping: 0, from: 0 },
                false => Stage::Maps,
            },
            Stage::Resident { mapping, from } => self.find_resident(files, mapping, from)?,
            Stage::Common { from } => match self.plan.hints.is_forked {
                true => self.residency.find_common(files, from)?,
                false => None,
            }
            .map_or(Stage::Areas { mapping: 0, end: u64::MAX }, |from| Stage::Common { from }),
            Stage::Areas { mapping, end } => self.find_areas(files, mapping, end)?,
            Stage::Blank { from } => {
                let next = self.residency.find_blank(files, from)?;
                next.map_or(Stage::Arenas, |from| Stage::Blank { from })
            }
            Stage::Arenas => self.find_arena(files)?,
            Stage::Caches { owner } => self.find_cached(files, owner)?,
            Stage::Proportional => self.read_proportional(files),
            Stage::Totals => {
                // A process that has ended meanwhile would seem to have had no pages.
                pages::is_present(files, 0)?;
                self.writer.totals(packer, &self.totals).ok_or(Error::Full)?;
                Stage::WriteAreas { first: 0 }
            }
            Stage::WriteAreas { first } => self.write_areas(packer, first)?,
            Stage::WriteRanges { list, first } => self.write_ranges(packer, list, first)?,
            Stage::Done => Stage::Done,
        };
        Ok(matches!(self.stage, Stage::Done))
    }

    fn read_proportional(&mut self, files: &Files) -> Stage {
        let ours = self.residency.tracer.exclusive;
        let all = proc::proportional_bytes(files);
        self.totals.proportional =
            all.map(|all| all.saturating_sub(ours).min(self.totals.resident()));
        Stage::Totals
    }

    pub(super) fn after_caches(&self) -> Stage {
        let is_wanted = self.status.resident() <= self.plan.proportional_up_to;
        if is_wanted { Stage::Proportional } else { Stage::Totals }
    }

    fn find_resident(&mut self, files: &Files, index: usize, from: u64) -> Result<Stage> {
        let Some(mapping) = self.maps.mappings.get_mut(index) else {
            self.totals = totals::settle(&self.status, &self.residency, &mut self.maps.mappings);
            self.totals.asked_for_huge_pages = self.plan.asked_for_huge_pages;
            return Ok(Stage::Common { from: 0 });
        };
        // A mapped file can be huge, and matters only for its written pages or as shared memory.
        let is_plain_file = mapping.backing == Backing::File
            || mapping.backing == Backing::FileOrShared && self.status.shared == 0;
        let is_unwritten =
            !mapping.is_private() || mapping.is_executable() && !mapping.is_writable();
        let from = match is_plain_file && is_unwritten && !mapping.is_tracers {
            true => mapping.run.end,
            false => self.residency.find_resident(files, mapping, from.max(mapping.run.start))?,
        };
        Ok(Stage::Resident { mapping: index + usize::from(from >= mapping.run.end), from })
    }

    fn find_areas(&mut self, files: &Files, index: usize, end: u64) -> Result<Stage> {
        let mappings = &self.maps.mappings;
        let Some(mapping) = mappings.get(index) else { return Ok(Stage::Blank { from: 0 }) };
        let (mut memory, end) =
            (Memory::new(files, &self.residency.resident), end.min(mapping.run.end));
        Ok(match self.areas.step(&mut memory, &self.plan.hints, mappings, index, end)? {
            Some(end) => Stage::Areas { mapping: index, end },
            None => Stage::Areas { mapping: index + 1, end: u64::MAX },
        })
    }

    fn find_arena(&mut self, files: &Files) -> Result<Stage> {
        let mut memory = Memory::new(files, &self.residency.resident);
        let is_readable = |malloc: &crate::Malloc| memory.word(malloc.main_arena).is_some();
        let Some(malloc) = self.plan.hints.malloc.filter(is_readable) else {
            return Ok(self.after_caches());
        };
        if !self.caches.find_arena(&mut memory, &malloc)? {
            return Ok(Stage::Arenas);
        }
        self.areas.threads.push(malloc.first_thread)?;
        Ok(Stage::Caches { owner: 0 })
    }

    fn find_cached(&mut self, files: &Files, owner: usize) -> Result<Stage> {
        let Some(malloc) = self.plan.hints.malloc else { return Ok(self.after_caches()) };
        let (memory, threads) =
            (&mut Memory::new(files, &self.residency.resident), &self.areas.threads);
        if self.caches.has_too_many() {
            self.skip_caches();
            return Ok(self.stage);
        } else if !self.caches.chains.is_empty() {
            self.caches.follow(memory, &malloc)?;
            return Ok(self.stage);
        } else if let Some(&thread) = threads.get(owner) {
            self.caches.open_thread(memory, &malloc, thread)?;
        } else if let Some(&arena) = self.caches.arenas.get(owner - threads.len()) {
            self.caches.open_fastbins(memory, &malloc, arena)?;
        } else {
            self.totals.has_cached = true;
            return Ok(self.after_caches());
        }
        Ok(Stage::Caches { owner: owner + 1 })
    }

    fn write_areas(&mut self, packer: &mut Packer, first: usize) -> Result<Stage> {
        let rest = &self.areas.areas[first..];
        if rest.is_empty() {
            return Ok(Stage::WriteRanges { list: 0, first: 0 });
        }
        let areas = rest
            .iter()
            .map(|it| Area::new(it.run.range(), it.used_for, it.shared, self.maps.name(it.name)));
        let taken = self.writer.areas(packer, areas).filter(|&taken| taken > 0);
        Ok(Stage::WriteAreas { first: first + taken.ok_or(Error::Full)? })
    }

    fn write_ranges(&mut self, packer: &mut Packer, list: usize, first: usize) -> Result<Stage> {
        let lists: [(Part, &[Run]); 6] = [
            (Part::Resident, &self.residency.resident),
            (Part::Huge, &self.residency.huge),
            (Part::Blank, &self.residency.blank),
            (Part::Common, &self.residency.common),
            (Part::ArenaTops, &self.caches.tops),
            (Part::Cached, &self.caches.cached),
        ];
        const { assert!(Survey::MOST_WORDS * 8 / size_of::<Run>() <= MAX_RANGES) };
        let Some(&(part, runs)) = lists.get(list) else { return Ok(Stage::Done) };
        if first == runs.len() {
            return Ok(Stage::WriteRanges { list: list + 1, first: 0 });
        }
        let taken = self.writer.ranges(packer, part, runs[first..].iter().map(Run::range));
        Ok(Stage::WriteRanges { list, first: first + taken.ok_or(Error::Full)? })
    }
}
