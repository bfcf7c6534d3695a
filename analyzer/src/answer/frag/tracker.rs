//! Drives the measures that make up a [`Frag`].

use anyhow::Result;

use super::finders::Finders;
use super::{Frag, Program};
use crate::Event;
use crate::answer::diagnosis::{self, Evidence};
use crate::heap_state::{Follower, HeapState, Stretch};
use crate::input::{Metadata, Trace};
use crate::measures::moments::{Finder, Moment};
use crate::measures::sites::Key;
use crate::measures::{external, failures, heap_growth, internal, latency, outside};
use crate::symbols::Symbols;

/// Shares its [`HeapState`] with any other measure of the same pass.
pub struct Tracker {
    external: external::Tracker,
    internal: internal::Tracker,
    latency: Option<latency::Tracker>,
    failures: failures::Tracker,
    growth: heap_growth::Tracker,
    outside: outside::Tracker,
    finders: Option<Finders>,
}

/// Reads the trace once. Without `at`, the diagnosis picks its own moment.
pub fn measure(trace: &Trace, at: Option<&Moment>, symbols: &Symbols) -> Result<Frag> {
    let mut heap = HeapState::new(&trace.meta);
    let mut tracker = Tracker::new(&trace.meta, at, &mut heap)?;
    heap.follow_in_stretches(trace, &mut tracker)?;
    tracker.finish(&heap, &trace.meta, symbols)
}

impl Tracker {
    /// Fails only if the trace cannot have the moment `at`.
    pub fn new(meta: &Metadata, at: Option<&Moment>, heap: &mut HeapState) -> Result<Tracker> {
        let mut find = |moment| Finder::new(moment, meta, heap);
        let finders = match Key::Pinned.is_known(meta) {
            true => Some(Finders {
                peak_heap: find(&Moment::PeakHeap)?,
                worst: find(&Moment::Worst)?,
                end: find(&Moment::End)?,
                chosen: at.map(find).transpose()?,
            }),
            false if at.is_some() => anyhow::bail!(
                "this trace does not say how its heap was laid out, so --at has nothing to show; give it a heap with `analyze replay`"
            ),
            false => None,
        };
        Ok(Tracker {
            external: external::Tracker::new(meta),
            internal: internal::Tracker::new(meta),
            latency: meta.has.timing.then(latency::Tracker::default),
            failures: failures::Tracker::new(meta),
            growth: heap_growth::Tracker::default(),
            outside: outside::Tracker::default(),
            finders,
        })
    }

    /// Call it with each event before the heap applies it. Only a time as `at` needs this.
    #[inline]
    pub fn before(&mut self, event: &Event, heap: &mut HeapState) {
        if let Some(Finders { chosen: Some(chosen), .. }) = &mut self.finders {
            chosen.before(event, heap);
        }
    }

    /// Call it with each event after the heap has applied it.
    #[inline(always)]
    pub fn after(&mut self, event: &Event, heap: &mut HeapState) {
        let totals = heap.totals();
        self.external.after(event, totals);
        self.internal.after(event);
        self.failures.after(event, totals);
        self.growth.after(event, totals);
        self.outside.after(event, totals);
        if let Some(latency) = &mut self.latency {
            latency.after(event);
        }
        if let Some(Finders { peak_heap, worst, chosen, .. }) = &mut self.finders {
            peak_heap.after(event, heap);
            worst.after(event, heap);
            if let Some(chosen) = chosen {
                chosen.after(event, heap);
            }
        }
    }

    /// Fails only if the trace ended before the moment `at`.
    pub fn finish(self, heap: &HeapState, meta: &Metadata, symbols: &Symbols) -> Result<Frag> {
        let totals = heap.totals();
        let summary = self.external.finish(totals);
        let outside_heap = self.outside.finish(meta);
        let failures = self.failures.finish(meta, symbols);
        let survey = self.finders.map(|finders| finders.survey(heap, meta, symbols)).transpose()?;
        let diagnosis = diagnosis::diagnose(&Evidence {
            meta,
            symbols,
            totals,
            paused: heap.was_paused(),
            summary: &summary,
            failures: &failures,
            growth: &self.growth.finish(),
            outside: outside_heap.as_ref(),
            scene: survey.as_ref(),
        });
        let (moments, focus) = survey.map(|scene| (scene.moments, scene.focus)).unzip();
        Ok(Frag {
            complete: meta.complete(),
            program: Program::new(&meta.process),
            duration_ns: meta.has.time.then_some(totals.time),
            events: totals.calls,
            allocations: totals.allocations,
            frees: totals.frees,
            failed_allocations: totals.failed_allocations,
            unmatched_frees: totals.unmatched_frees,
            missing_frees: totals.missing_frees,
            paused: heap.was_paused(),
            frees_of_unrecorded: totals.frees_of_unrecorded,
            allocated_bytes: totals.allocated_total,
            summary,
            peak_rss_bytes: totals.peak_rss,
            final_rss_bytes: totals.rss.map(|rss| rss.total),
            final_anonymous_rss_bytes: totals.rss.map(|rss| rss.anonymous),
            internal: self.internal.finish(),
            moments,
            focus,
            outside_heap,
            failures,
            latency: self.latency.map(|latency| latency.finish()),
            diagnosis,
        })
    }
}

impl Follower for Tracker {
    #[inline]
    fn before(&mut self, event: &Event, heap: &mut HeapState) {
        Tracker::before(self, event, heap);
    }

    #[inline(always)]
    fn after(&mut self, event: &Event, heap: &mut HeapState) {
        Tracker::after(self, event, heap);
    }

    fn can_skip(&self, stretch: &Stretch) -> bool {
        let mut finders = self.finders.iter().flat_map(Finders::all);
        self.latency.is_none()
            && !self.growth.is_waiting()
            && finders.all(|finder| finder.can_skip(stretch))
    }

    fn skip(&mut self, stretch: &mut Stretch) {
        self.external.skip(stretch);
        self.internal.skip(stretch);
        if let Some(Finders { worst, chosen, .. }) = &mut self.finders {
            worst.skip(stretch);
            chosen.iter_mut().for_each(|chosen| chosen.skip(stretch));
        }
    }
}
