//! Draws the conclusion from the findings and the replays, and puts it into words.

use serde::Serialize;

use super::cure::Cure;
use super::moment::moment;
use crate::answer::diagnosis;
use crate::answer::findings::{Finding, Kind};
use crate::answer::frag::Judged;
use crate::measures::sites::{Key, Site};
use crate::replay::is_significant;
use crate::words::bytes;

/// The outcome of the search for a cure.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Conclusion {
    /// At least one cure saves much memory.
    Cured,
    /// The allocator may be at fault, but nothing that was tried does much better.
    NothingHelps,
    /// What is wrong is a leak, lies outside the heap, or is otherwise not up to the allocator.
    NotTheAllocator,
    /// There is no finding.
    NothingWrong,
    /// The trace has no allocations.
    NoAllocations,
    /// No replay completed, or none was possible.
    Untested,
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Advice {
    pub conclusion: Conclusion,
    /// The conclusion and the best cure, in sentences.
    pub answer: String,
    /// The moment that all figures are for. Completes "At …".
    pub moment: String,
    /// The anonymous RSS that the program had then.
    pub recorded_rss_bytes: Option<u64>,
    /// Whether the replay on the recorded allocator disagrees with the recording.
    pub uncertain: bool,
    /// The best cure first.
    pub cures: Vec<Cure>,
    /// Sentences on what limits the conclusion.
    pub caveats: Vec<String>,
    /// The text of the first finding.
    #[serde(skip)]
    pub finding: Option<String>,
    /// The site of the first finding that has one, and whether it pins memory or uses it.
    #[serde(skip)]
    pub blamed: Option<(Key, Site)>,
}

impl Advice {
    /// The advice, if it can be given without a replay. `None` if replays are needed.
    pub fn without_replay(judged: &Judged) -> Option<Advice> {
        let (first, diagnosis) = (judged.findings.first(), judged.frag.diagnosis.kind);
        let blames_allocator = judged.findings.iter().any(Finding::is_the_allocators);
        let (is_snapshot, is_sample) = (judged.frag.is_snapshot(), judged.estimates.is_some());
        let is_unclear = first.is_none() && diagnosis != diagnosis::Kind::Healthy;
        if is_sample && (blames_allocator || is_unclear) {
            let reason = "a sample lacks most of the calls that a replay needs; record a shorter \
                          run without --sample";
            return Some(Advice::untested(judged, reason));
        }
        if is_snapshot && blames_allocator {
            let reason = "a snapshot has no calls to replay; record the program from its start \
                          with `analyze why -- COMMAND`";
            return Some(Advice::untested(judged, reason));
        }
        let has_pools = judged.memory.as_ref().is_some_and(|memory| !memory.pools.is_empty());
        let is_empty = judged.frag.allocations == 0 && !is_snapshot && !is_sample && !has_pools;
        let (conclusion, answer) = match first {
            _ if blames_allocator => return None,
            _ if is_empty => (
                Conclusion::NoAllocations,
                "No allocator is the answer, as the trace has no allocations.".into(),
            ),
            // The trace cannot show its own waste, but a replay can.
            None if diagnosis == diagnosis::Kind::Unknown && !is_snapshot => return None,
            None => (Conclusion::NothingWrong, all_is_well(judged)),
            Some(finding) => (
                Conclusion::NotTheAllocator,
                format!("No allocator is the answer: {}.", cause(finding)),
            ),
        };
        Some(Advice::new(judged, conclusion, answer))
    }

    pub fn untested(judged: &Judged, reason: &str) -> Advice {
        Advice::new(judged, Conclusion::Untested, format!("No cure was tested: {reason}."))
    }

    /// `before` is the RSS that the cures were measured against.
    pub(super) fn of_cures(judged: &Judged, cures: Vec<Cure>, before: u64) -> Advice {
        let other_cause = judged.findings.first().filter(|first| !first.is_the_allocators());
        let Some(Cure { action, predicted_rss_bytes, .. }) = cures.first() else {
            let none = "none of those tried saves over 10% and over 3 MiB";
            return match other_cause {
                Some(finding) => {
                    let answer =
                        format!("No allocator is the answer: {}, and {none}.", cause(finding));
                    Advice::new(judged, Conclusion::NotTheAllocator, answer)
                }
                None => Advice::new(
                    judged,
                    Conclusion::NothingHelps,
                    format!("No allocator helps: {none}."),
                ),
            };
        };
        let remains = other_cause.map_or(String::new(), |finding| {
            format!(
                "No allocator is the answer to the main finding: {}. The rest has a cure. ",
                cause(finding)
            )
        });
        let (from, to) = (bytes(before), bytes(*predicted_rss_bytes));
        let answer = format!(
            "{remains}{action}: in a replay, that takes anonymous RSS at {} from {from} to {to}.",
            moment(judged)
        );
        Advice { cures, ..Advice::new(judged, Conclusion::Cured, answer) }
    }

    fn new(judged: &Judged, conclusion: Conclusion, answer: String) -> Advice {
        Advice {
            conclusion,
            answer,
            moment: moment(judged),
            recorded_rss_bytes: judged.memory.as_ref().map(|memory| memory.anonymous_bytes),
            uncertain: false,
            cures: Vec::new(),
            caveats: Vec::new(),
            finding: judged.findings.first().map(|finding| finding.text.clone()),
            blamed: judged.findings.iter().find_map(|finding| {
                let pins = matches!(finding.kind, Kind::Pinned | Kind::Releasable);
                Some((if pins { Key::Pinned } else { Key::Live }, finding.site.clone()?))
            }),
        }
    }

    /// Records the RSS that `--verify` measured, under the best cure that needs no change of code.
    pub fn note_measured(&mut self, measured: u64) {
        let Some(index) = self.cures.iter().position(|it| it.environment.is_some()) else { return };
        let cure = &mut self.cures[index];
        cure.measured_rss_bytes = Some(measured);
        let (predicted, which) = (cure.predicted_rss_bytes, index + 1);
        let scale = self.recorded_rss_bytes.unwrap_or(measured);
        let helps = |before: u64| is_significant(before.saturating_sub(measured), before);
        let outcome = match self.recorded_rss_bytes.is_none_or(helps) {
            false => ", so it does not help",
            true if is_significant(measured.abs_diff(predicted), scale) => {
                ", so the prediction was off"
            }
            true => "",
        };
        let cure = if index == 0 { "it".into() } else { format!("cure {which}") };
        self.answer += &format!(" A real run under {cure} measured {}{outcome}.", bytes(measured));
    }

    pub(super) fn doubted(self) -> Advice {
        let doubt = "This is uncertain, as the replay on the recorded allocator disagrees with the recording.";
        Advice { uncertain: true, answer: format!("{} {doubt}", self.answer), ..self }
    }
}

fn all_is_well(judged: &Judged) -> String {
    match judged.reused_bytes {
        None => "Nothing is wrong, so no other allocator is needed.".into(),
        Some(free) => format!(
            "Nothing is wrong while it is this busy: {} is free, but the program works in bursts \
             and soon uses that again. To see what it holds when the work stops, let it idle for \
             20 s before the recording ends.",
            bytes(free)
        ),
    }
}

/// Why no allocator would cure the finding.
fn cause(finding: &Finding) -> String {
    let (size, site) = (bytes(finding.bytes), finding.site.as_ref().map(|site| site.label()));
    let from = site.as_ref().map_or(String::new(), |site| format!(", from {site}"));
    if let Some(pool) = finding.pool.as_ref().filter(|_| finding.kind != Kind::Growing) {
        return format!(
            "{size} is wasted inside the pool {pool}, which malloc does not manage{from}"
        );
    }
    match finding.kind {
        Kind::Growing => {
            format!(
                "the memory that {} holds keeps growing, as in a leak",
                site.as_deref().unwrap_or("the program")
            )
        }
        Kind::Mappings => format!("{size} is in mappings outside the heap{from}"),
        Kind::Shared => format!("{size} is shared memory, outside the heap{from}"),
        Kind::Stacks => format!("{size} is in the stacks of threads, outside the heap"),
        Kind::Copied => format!("this forked process has copied {size} of its parent's pages"),
        Kind::Doubling => format!("the peak is a buffer being copied into a larger one{from}"),
        Kind::HeapFull | Kind::HeapFragmented => "a request failed in the embedded heap".into(),
        _ => format!("{size} lies outside the heap"),
    }
}
