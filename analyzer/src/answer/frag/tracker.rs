//! Drives the measures that make up a [`Frag`].

use anyhow::Result;

use super::finders::{Finders, MOST_BLOCKS_AT_ONCE};
use super::{Estimates, Frag, Judged, Program, resident};
use crate::answer::diagnosis::diagnose;
use crate::answer::findings::{self, Evidence, Measured, Trims};
use crate::heap_state::{Follower, HeapState, Stretch};
use crate::input::{Metadata, Trace};
use crate::measures::account::Charge;
use crate::measures::moments::{Finder, Moment};
use crate::measures::sites::Key;
use crate::measures::{external, failures, heap_growth, internal, latency, outside};
use crate::symbols::Symbols;
use crate::threads::at_once;
use crate::{Event, Op};

/// Shares its [`HeapState`] with any other measure of the same pass.
pub struct Tracker {
    external: external::Tracker,
    internal: internal::Tracker,
    latency: Option<latency::Tracker>,
    failures: failures::Tracker,
    growth: heap_growth::Tracker,
    outside: outside::Tracker,
    trims: Trims,
    finders: Option<Finders>,
    resident: Option<resident::Tracker>,
}

/// Without `at`, it picks its own moment: the steady state, where the trace has censuses.
pub(crate) fn judge(trace: &Trace, at: Option<&Moment>, symbols: &Symbols) -> Result<Judged> {
    let mut heap = HeapState::new(&trace.meta);
    let mut tracker = Tracker::of_trace(trace, at, &mut heap)?;
    symbols.prepare_during(|| heap.follow_in_stretches(trace, &mut tracker))?;
    heap.sort_for_snapshots();
    tracker.judge(&heap, &trace.meta, Some(trace), symbols)
}

/// The figures of [`judge`], without the account and the findings.
pub fn measure(trace: &Trace, at: Option<&Moment>, symbols: &Symbols) -> Result<Frag> {
    Ok(judge(trace, at, symbols)?.frag)
}

impl Tracker {
    /// Like [`Tracker::new`], but it uses the trace's censuses too.
    pub(crate) fn of_trace(
        trace: &Trace,
        at: Option<&Moment>,
        heap: &mut HeapState,
    ) -> Result<Tracker> {
        Ok(Tracker {
            resident: resident::Tracker::new(trace, heap)?,
            ..Tracker::new(&trace.meta, at, heap)?
        })
    }

    /// Fails only if the trace cannot have the moment `at`.
    pub fn new(meta: &Metadata, at: Option<&Moment>, heap: &mut HeapState) -> Result<Tracker> {
        let mut find = |moment| Finder::new(moment, meta, heap);
        let finders = match Key::Pinned.is_known(meta) {
            true => Some(Finders {
                peak_heap: find(&Moment::PeakHeap)?,
                worst: find(&Moment::Worst)?,
                end: find(&Moment::End)?,
                chosen: at.map(find).transpose()?,
                steady: None,
            }),
            false if at.is_some() => anyhow::bail!(
                "this trace does not say how its heap was laid out, so --at has nothing to show; give it a heap with --with, as in `--with first-fit`"
            ),
            false => None,
        };
        Ok(Tracker {
            external: external::Tracker::new(meta),
            internal: internal::Tracker::new(meta),
            latency: meta.has.timing.then(latency::Tracker::default),
            failures: failures::Tracker::new(meta),
            growth: heap_growth::Tracker::new(meta),
            outside: outside::Tracker::default(),
            trims: Trims::default(),
            finders,
            resident: None,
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
        if event.op == Op::Trim {
            self.trims.note(totals);
        }
        if let Some(resident) = &mut self.resident {
            resident.after(event, heap);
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
        Ok(self.judge(heap, meta, None, symbols)?.frag)
    }

    /// `trace` is the one given to [`Tracker::of_trace`].
    pub(crate) fn judge(
        mut self,
        heap: &HeapState,
        meta: &Metadata,
        trace: Option<&Trace>,
        symbols: &Symbols,
    ) -> Result<Judged> {
        let (totals, resident) = (heap.totals(), self.resident.as_ref().zip(trace));
        let summary = self.external.finish(totals);
        let outside_heap = self.outside.finish(meta);
        let failures = self.failures.finish(meta, symbols);
        let choice = resident.map(|(it, trace)| it.choose(trace, heap, self.finders.as_mut()));
        let choice = choice.transpose()?.flatten();
        let is_current = choice.as_ref().is_some_and(|choice| choice.is_current);
        let finders = self.finders.as_ref();
        let account =
            || resident.zip(choice).map(|((it, trace), choice)| it.account(choice, trace, heap));
        let survey = || finders.map(|it| it.survey(is_current, heap, meta, symbols));
        let (account, scene) = match heap.known_blocks() > MOST_BLOCKS_AT_ONCE {
            true => (account(), survey()),
            false => at_once(account, survey),
        };
        let (account, mut scene) = (account.transpose()?.flatten(), scene.transpose()?);
        match &account {
            Some(account) => scene.iter_mut().for_each(|it| it.correct_for_sample(account)),
            None => anyhow::ensure!(
                !heap.is_sample(),
                "this trace is a sample and does not say which pages were in RAM, so nothing can be estimated; record again with {}",
                match meta.past() {
                    Some(_) => "a larger --keep",
                    None => "`analyze record`, or without --sample",
                }
            ),
        }
        let judged = finders.zip(scene.as_ref()).and_then(|(it, scene)| it.of(&scene.state.moment));
        let then = judged.map_or(Ok(totals), |finder| finder.totals(heap))?;
        let evidence = Evidence {
            meta,
            symbols,
            totals,
            paused: heap.was_paused(),
            summary: &summary,
            failures: &failures,
            growth: &self.growth.finish(),
            trims: &self.trims,
            outside: outside_heap.as_ref(),
            scene: scene.as_ref(),
            measured: resident.zip(account.as_ref()).map(|((resident, trace), account)| {
                let resident::Tracker { trend, bursts, .. } = resident;
                let (doubling, owners) = (resident.doubling.highest, Some(&resident.owners));
                // A sample can only be judged at a census.
                let (is_current, then) = match heap.is_sample() && !is_current {
                    true => (true, &account.totals),
                    false => (is_current, then),
                };
                Measured { trace, account, is_current, then, trend, bursts, doubling, owners }
            }),
        };
        let findings = findings::find(&evidence)?;
        let diagnosis = diagnose(&findings, &evidence);
        let reused_bytes = findings::reused_bytes(&evidence);
        let users =
            account.as_ref().map(|account| evidence.charged_in_all(account, Charge::in_use));
        let estimates = Estimates::of(&evidence);
        let waste = scene.as_ref().map(|scene| scene.state.waste);
        let (moments, focus) = scene.map(|scene| (scene.moments, scene.focus)).unzip();
        let frag = Frag {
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
        };
        let (memory, resident) = account.map(|it| (it.memory, it.census.resident)).unzip();
        Ok(Judged {
            frag,
            memory,
            resident: resident.unwrap_or_default(),
            memory_is_current: is_current,
            findings,
            users,
            estimates,
            position: then.position,
            time_ns: then.time,
            waste,
            reused_bytes,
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
            && self.resident.as_ref().is_none_or(|resident| resident.can_skip(stretch))
            && finders.all(|finder| finder.can_skip(stretch))
    }

    fn skip(&mut self, stretch: &mut Stretch) {
        self.external.skip(stretch);
        self.internal.skip(stretch);
        self.resident.iter_mut().for_each(|resident| resident.skip(stretch));
        if let Some(Finders { worst, chosen, .. }) = &mut self.finders {
            worst.skip(stretch);
            chosen.iter_mut().for_each(|chosen| chosen.skip(stretch));
        }
    }
}
