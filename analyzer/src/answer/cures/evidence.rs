//! From the finished replays to the advice.

use super::advice::Advice;
use super::cure::Cure;
use super::plan::{Plan, Tried};
use super::rank::Scale;
use crate::answer::frag::Judged;
use crate::input::Process;
use crate::replay::{Session, Status};
use crate::words::bytes;

#[derive(Clone, Copy)]
pub(super) struct Evidence<'a> {
    pub judged: &'a Judged,
    pub process: &'a Process,
    pub session: &'a Session<'a>,
    pub recorded: Option<&'a Plan>,
    pub tried: &'a [Tried],
}

impl<'a> Evidence<'a> {
    /// The index of the replay on the recorded allocator.
    pub fn baseline_index(&self) -> Option<usize> {
        self.tried.iter().position(|it| self.recorded.is_some_and(|plan| it.plan.is_same(plan)))
    }

    fn baseline(&self) -> Option<&'a Tried> {
        self.baseline_index().map(|index| &self.tried[index])
    }

    /// A warning if the replay on the recorded allocator disagrees with the recording.
    pub fn disagreement(&self) -> Option<String> {
        self.session.disagreement(&self.baseline()?.trial)
    }

    /// The figures that cures are measured against. They come from the replay on the recorded
    /// allocator, or from the recording if there is no such replay.
    pub fn scale(&self) -> Option<Scale<'a>> {
        let (judged, baseline) = (self.judged, self.baseline());
        let real_rss_bytes = self.session.recorded_rss_bytes();
        let peak = baseline.and_then(|baseline| baseline.trial.row.peak_rss_bytes);
        let floor = judged.memory.as_ref().map(|memory| {
            memory
                .anonymous_bytes
                .saturating_sub(memory.heap_bytes)
                .saturating_add(memory.parts_without_pools().live)
        });
        Some(Scale {
            recorded: self.recorded,
            rss_bytes: baseline.and_then(Tried::rss_bytes).or(real_rss_bytes)?,
            peak_rss_bytes: peak.or(judged.frag.peak_rss_bytes),
            real_rss_bytes,
            floor_bytes: floor.or(judged.waste.map(|waste| waste.live_bytes)).unwrap_or(0),
        })
    }

    pub fn advice(&self, searched: bool, was_stopped: bool) -> Advice {
        let scale = self.scale();
        let best = scale.as_ref().map(|scale| scale.cures(self.tried)).unwrap_or_default();
        if let Some(settled) = Advice::without_replay(self.judged) {
            let caveats =
                best.first().and_then(|it| Some((it.plan.name(), bytes(it.rss_bytes()?))));
            let caveats =
                caveats.map(|(name, rss)| format!("Even so, RSS would be lower on {name}: {rss}."));
            return Advice { caveats: caveats.into_iter().collect(), ..settled };
        }
        let baseline = self.baseline_index();
        let mut others = (0..self.tried.len()).filter(|&index| Some(index) != baseline);
        let Some(scale) = scale.filter(|_| others.any(|it| self.tried[it].rss_bytes().is_some()))
        else {
            let problem = self.tried.iter().find_map(|it| it.trial.row.problem.as_deref());
            let interrupted = was_stopped.then_some("the replays were interrupted");
            let reason = interrupted.or(problem).unwrap_or("there was nothing to compare");
            return Advice::untested(self.judged, reason);
        };
        if best.is_empty() && scale.lacks_the_waste() {
            let untested = Advice::untested(self.judged, self.why_waste_is_lacking());
            return Advice { uncertain: true, ..untested };
        }
        let cures =
            best.into_iter().map(|it| Cure::new(it, self.baseline(), self.process, self.session));
        let before = scale.real_rss_bytes.unwrap_or(scale.rss_bytes);
        let advice = Advice {
            caveats: self.caveats(searched, was_stopped),
            recorded_rss_bytes: scale.real_rss_bytes,
            ..Advice::of_cures(self.judged, cures.collect(), before)
        };
        if self.disagreement().is_some() { advice.doubted() } else { advice }
    }

    fn why_waste_is_lacking(&self) -> &'static str {
        match self.session.has_inherited_blocks() {
            true => {
                "the waste is older than this trace, so a replay lacks it; record the program from \
                 its start with `analyze why -- COMMAND`, or for a forked process ask about its parent"
            }
            false => "the waste does not come about in a replay on the recorded allocator",
        }
    }

    fn caveats(&self, searched: bool, was_stopped: bool) -> Vec<String> {
        let missing =
            self.tried.iter().filter(|it| searched && it.trial.row.status == Status::Unavailable);
        let missing =
            missing.filter_map(|it| it.plan.known.filter(|_| it.plan.settings.0.is_empty()));
        let missing: Vec<_> =
            missing.map(|it| format!("{} (package {})", it.name, it.packages[0])).collect();
        let unchecked =
            "The recorded allocator was not replayed, so nothing checks the predictions.";
        let caveats = [
            (
                !missing.is_empty(),
                format!("Not installed, and so not tried: {}.", missing.join(", ")),
            ),
            (self.baseline().and_then(Tried::rss_bytes).is_none(), unchecked.into()),
            (!searched, "Only what was named was tried. `analyze why` searches for a cure.".into()),
            (was_stopped, "The replays were interrupted, so there may be a better cure.".into()),
        ];
        caveats.into_iter().filter_map(|(holds, text)| holds.then_some(text)).collect()
    }
}
