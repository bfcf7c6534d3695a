//! A trace's censuses: those in the file, those beside it, and a fresh one of a running process.

mod codec;
mod marks;
mod observer;
mod pending;

use std::fs::File;
use std::ops::RangeInclusive;
use std::sync::Arc;

use anyhow::{Context, Result};
use tracemalloc_trace::block::Header;
use tracemalloc_trace::census::{BEFORE_STOP, FROM_INSIDE, Totals, read_totals};
use tracemalloc_trace::{Damage, Event};

use super::decode::Clock;
use super::joined::Joined;
use super::read_block;
use crate::input::{Census, Censuses};

pub(crate) use codec::{decode_census, write_census};
pub(super) use marks::with_marks;
pub(crate) use observer::{
    Effort, Observer, Traced, monotonic_nanos, read_clock, take_census, thread_time,
};
pub(super) use pending::read as read_pending;
pub(crate) use pending::{Pending, outside_header, remove_pending};

#[derive(Clone)]
pub(super) enum Payload {
    /// The offset of the block, in the trace or else in the given file.
    InFile(Option<Arc<File>>, u64),
    InMemory(Vec<u8>),
}

/// A census block that has been found.
#[derive(Clone)]
pub(super) struct Found {
    header: Header,
    totals: Totals,
    payload: Payload,
}

impl Found {
    pub fn new(header: Header, bytes: &[u8], payload: Payload) -> Result<Found, Damage> {
        Ok(Found { header, totals: read_totals(bytes)?, payload })
    }

    /// The block of a census that lies beside the trace. `None` if it is in the trace, or can no
    /// longer be read.
    pub fn block_beside(&self) -> Option<(Header, Vec<u8>)> {
        let mut bytes = Vec::new();
        match &self.payload {
            Payload::InMemory(payload) => Some((self.header, payload.clone())),
            Payload::InFile(file, offset) => {
                Some((read_block(file.as_deref()?, *offset, &mut bytes).ok()?, bytes))
            }
        }
    }

    pub fn time(&self, clock: &Clock, began: u64) -> u64 {
        match self.header.lane {
            FROM_INSIDE => clock.time(self.header.first_time),
            _ => self.header.first_time.saturating_sub(began),
        }
    }
}

pub(super) struct Stored {
    trace: Joined,
    /// The process's first census, if that lies in the trace's folded start.
    first: Option<Found>,
    began: u64,
    times: Vec<u64>,
    times_before_stop: Vec<u64>,
    found: Vec<Found>,
}

impl Stored {
    /// Leaves out those outside `times`. `None` if that leaves none.
    pub fn new(
        trace: Joined,
        mut found: Vec<Found>,
        clock: &Clock,
        began: u64,
        times: RangeInclusive<u64>,
    ) -> Option<Stored> {
        let time = |found: &Found| found.time(clock, began);
        found.retain(|found| time(found) <= *times.end());
        found.sort_by_key(time);
        let marked = found.iter().filter(|found| found.header.count == BEFORE_STOP);
        let times_before_stop = marked.map(time).collect();
        // A census can be both in the trace and in the file beside it.
        found.dedup_by_key(|found| (time(found), found.totals));
        let mut has_asked = false;
        for Found { totals, .. } in &mut found {
            has_asked |= totals.asked_for_huge_pages;
            totals.asked_for_huge_pages = has_asked;
        }
        let first = found.drain(..found.partition_point(|it| time(it) < *times.start())).next();
        let times = found.iter().map(time).collect();
        (!found.is_empty()).then_some(Stored {
            trace,
            first,
            began,
            times,
            times_before_stop,
            found,
        })
    }

    pub fn marks(&self) -> Vec<Event> {
        let marks = self.times.iter().zip(&self.found);
        marks.map(|(&time, found)| marks::mark(time, &found.totals)).collect()
    }

    fn decode(&self, found: &Found) -> Result<Census> {
        let (first, mut bytes) = (self.first.as_ref().unwrap_or(&self.found[0]), Vec::new());
        let payload = match &found.payload {
            Payload::InMemory(payload) => payload,
            Payload::InFile(file, offset) => {
                match file {
                    Some(file) => read_block(&**file, *offset, &mut bytes)?,
                    None => read_block(&self.trace, *offset, &mut bytes)?,
                };
                &bytes
            }
        };
        let decoded = codec::decode(&found.totals, payload)?;
        // The tracer takes a forked child's first census at the fork.
        let is_at_fork = first.header.lane == FROM_INSIDE;
        // With no page left in common, the parent has ended or runs another program.
        if std::ptr::eq(found, first) || !is_at_fork || decoded.common.is_empty() {
            return Ok(decoded.census);
        }
        let own = decoded.census.resident.without(&decoded.common);
        Ok(Census { copied: own.intersection(&self.decode(first)?.resident), ..decoded.census })
    }
}

impl Censuses for Stored {
    fn began(&self) -> u64 {
        self.began
    }

    fn times(&self) -> &[u64] {
        &self.times
    }

    fn times_before_stop(&self) -> &[u64] {
        &self.times_before_stop
    }

    fn get(&self, index: usize) -> Result<Census> {
        let found = self.found.get(index).context("there is none");
        found.and_then(|found| self.decode(found)).with_context(|| {
            format!("cannot read the trace's census {} of {}", index + 1, self.times.len())
        })
    }
}
