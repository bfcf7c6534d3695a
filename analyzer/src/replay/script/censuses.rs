//! Reads a trace's censuses while it is compiled.

use anyhow::Result;
use tracemalloc_trace::Event;

use super::touches::Survey;
use super::{Call, Script};
use crate::heap_state::{Block, HeapState};
use crate::input::{Censuses, Metadata, Trace, marks_census};
use crate::measures::account::{Account, Contents, HeapExtent, Memory};

/// An account sorts the live blocks, so one is made only after this many calls per live block.
const CALLS_PER_SORTED_BLOCK: u64 = 4;
/// With no more live blocks than this, every census gets an account.
const FEW_BLOCKS: u64 = 20_000;

pub struct CensusReader<'a> {
    censuses: &'a dyn Censuses,
    meta: &'a Metadata,
    survey: Survey<'a>,
    extent: HeapExtent,
    calls_at_account: u64,
}

impl<'a> CensusReader<'a> {
    pub fn of(trace: &'a Trace) -> Option<CensusReader<'a>> {
        let (censuses, meta) = (trace.censuses.as_deref()?, &trace.meta);
        let (survey, extent) = (Survey::new(meta), HeapExtent::new(meta));
        Some(CensusReader { censuses, meta, survey, extent, calls_at_account: 0 })
    }

    /// `call` repeats `event`, and ends the block `ended`.
    #[inline(always)]
    pub fn call(&mut self, call: &Call, ended: Option<&Block>, event: &Event) {
        self.survey.call(call, ended, event);
        self.extent.after(event);
    }

    /// Takes an event that is not a call. At a census, emits touches for the pages that have become
    /// resident, and returns the account if one is affordable.
    pub fn observe(
        &mut self,
        event: &Event,
        heap: &HeapState,
        emit: impl FnMut(Call),
    ) -> Option<Memory> {
        self.survey.observe(event);
        let (totals, count) = (heap.totals(), self.censuses.times().len());
        let number = totals.censuses as usize;
        // A damaged census is skipped. The touches are then guessed.
        let census = (marks_census(event) && number <= count)
            .then(|| self.censuses.get(number - 1))?
            .ok()?;
        self.survey.census(&census, event.time, emit);

        let affordable =
            FEW_BLOCKS + (totals.calls - self.calls_at_account) / CALLS_PER_SORTED_BLOCK;
        (totals.live_blocks <= affordable || number == count).then(|| {
            self.calls_at_account = totals.calls;
            let (snapshot, mappings) = (&heap.snapshot_now(), heap.mappings());
            let contents = Contents { snapshot, mappings, extent: &self.extent };
            Account::new(census, contents, self.meta).memory
        })
    }

    pub fn add_touches(self, script: &Script) -> Result<Script> {
        self.survey.finish().apply(script)
    }
}
