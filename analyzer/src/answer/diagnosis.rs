//! The [`Diagnosis`] that version 0.1 published: the first finding, or the reason why there is
//! none.

use serde::Serialize;

use super::findings::{self, Cause, Evidence, Finding, estimate};
use crate::measures::account::Account;
use crate::measures::sites::Site;
use crate::words::bytes;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Healthy,
    /// Survivors share their pages with free memory.
    Pinned,
    /// Whole free pages stay resident.
    Releasable,
    /// Whole free pages stay resident, in arenas whose threads are busy at different times.
    Arenas,
    /// Aligned requests grow the heap instead of reusing its holes.
    Aligned,
    Rounding,
    /// A request failed in an embedded heap.
    HeapFull,
    HeapFragmented,
    /// Most of the resident memory does not come from malloc.
    OutsideHeap,
    NoAllocations,
    /// The trace cannot tell.
    Unknown,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Diagnosis {
    pub kind: Kind,
    /// What is wrong and what to try, in a sentence or two.
    pub text: String,
    /// The code to look at.
    pub site: Option<Site>,
}

impl Diagnosis {
    fn new(kind: Kind, text: impl Into<String>) -> Diagnosis {
        Diagnosis { kind, text: text.into(), site: None }
    }
}

pub(crate) fn diagnose(findings: &[Finding], evidence: &Evidence) -> Diagnosis {
    if let Some(first) = findings.first() {
        return Diagnosis {
            kind: nearest_kind(first),
            text: first.text.clone(),
            site: first.site.clone(),
        };
    }
    if let Some(diagnosis) = no_allocations(evidence) {
        return diagnosis;
    }
    let Some(scene) = evidence.scene else { return no_layout() };
    let waste = &scene.state.waste;
    if evidence.paused
        && evidence.matters(waste.pinned_bytes + waste.releasable_bytes, waste.live_bytes)
    {
        return paused();
    }
    let text = match evidence.current() {
        Some(measured) => what_it_is_used_for(measured.account, evidence),
        None => {
            let unknown = "Which pages were in RAM then is unknown.";
            format!("{} {unknown}", estimate::why_no_waste(evidence, scene))
        }
    };
    Diagnosis::new(Kind::Healthy, text)
}

fn nearest_kind(finding: &Finding) -> Kind {
    use findings::Kind as Found;
    match (finding.kind, finding.cause) {
        (_, Some(Cause::Arenas)) => Kind::Arenas,
        (_, Some(Cause::Aligned)) => Kind::Aligned,
        (Found::Pinned, _) => Kind::Pinned,
        (Found::Releasable, _) => Kind::Releasable,
        (Found::Rounding, _) => Kind::Rounding,
        (Found::HeapFull, _) => Kind::HeapFull,
        (Found::HeapFragmented, _) => Kind::HeapFragmented,
        (Found::Mappings | Found::Shared | Found::Stacks | Found::Unexplained, _) => {
            Kind::OutsideHeap
        }
        (
            Found::Growing | Found::Cached | Found::HugePages | Found::Copied | Found::Doubling,
            _,
        ) => Kind::Unknown,
    }
}

fn what_it_is_used_for(account: &Account, evidence: &Evidence) -> String {
    let (memory, parts) = (&account.memory, &account.memory.parts);
    let free = parts.free();
    let largest = evidence.charged_in_all(account, |charge| charge.live).into_iter().next();
    let largest = largest.filter(|_| memory.sample.is_none());
    let largest =
        largest.map(|site| format!(" ({} of it from {})", bytes(site.bytes), site.label()));
    let estimated = memory.sample.as_ref().map_or(String::new(), |sample| {
        let error = bytes(sample.errors.live + sample.errors.rounding);
        format!(" The live and the free bytes are estimates from a sample, within ± {error}.")
    });
    let reuse = match findings::reused_bytes(evidence) {
        Some(_) => " The program works in bursts, and soon uses it again.",
        None => "",
    };
    format!(
        "No waste stands out. Of the {} in RAM, {} is live blocks{}, {} lies outside the heap, and {} is free in the heap.{reuse}{estimated}",
        bytes(memory.rss_bytes),
        bytes(parts.live + parts.rounding),
        largest.unwrap_or_default(),
        bytes(memory.rss_bytes - parts.live - parts.rounding - free),
        bytes(free)
    )
}

fn no_allocations(evidence: &Evidence) -> Option<Diagnosis> {
    // A sample of a small heap may have no block, and a program may use only pools of its own.
    let is_unseen = evidence.meta.sample().is_some() && evidence.totals.heap() > 0
        || evidence.meta.own_pools().next().is_some();
    if evidence.totals.allocations > 0 || evidence.summary.peak_live_bytes > 0 || is_unseen {
        return None;
    }
    let shadowed_by = &evidence.meta.process.shadowed_by;
    let why = match () {
        () if !shadowed_by.is_empty() => &format!(
            "The malloc in {shadowed_by} comes before the tracer's; build the program with the system's malloc, or preload the tracer first"
        ),
        () if evidence.paused => "Recording was paused; resume it around the code to measure",
        () if evidence.totals.failed_allocations > 0 => "Every request failed",
        () if !evidence.meta.complete() => "It ends before the program does",
        () => "The program never called malloc, or it has an allocator of its own",
    };
    Some(Diagnosis::new(Kind::NoAllocations, format!("This trace has no allocations. {why}.")))
}

fn no_layout() -> Diagnosis {
    let text = "This trace does not say how large its heap was or how it was laid out, so its fragmentation is unknown. `analyze frag --with first-fit` puts it on a simple heap, and `analyze replay` on real allocators.";
    Diagnosis::new(Kind::Unknown, text)
}

fn paused() -> Diagnosis {
    let text = "Much of the heap looks free, but blocks allocated while recording was paused look the same. Record without pauses to tell them apart.";
    Diagnosis::new(Kind::Unknown, text)
}
