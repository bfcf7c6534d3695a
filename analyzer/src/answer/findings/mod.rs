//! What is wrong with a program's memory, the most important first.
//!
//! A finding has not tested any cure, so its text suggests and does not promise.

pub(crate) mod estimate;
mod evidence;
mod failure;
mod free_memory;
mod growth;
mod outside;
mod pools;
mod releasing;
mod remarks;
mod rounding;
mod sampled;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;

use anyhow::Result;
use serde::Serialize;

use crate::allocators::Trouble;
use crate::measures::sites::Site;
use crate::words::{bytes, within};

pub(crate) use evidence::{Evidence, Measured, Scene, Trims};
pub(crate) use sampled::{Errors, EstimatedSite, Gauge};

/// One thing that is wrong.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// What kind of problem this is.
    pub kind: Kind,
    /// The resident bytes at stake.
    pub bytes: u64,
    /// The code to look at, if the trace can tell.
    pub site: Option<Site>,
    /// What is wrong and what to try, in a few sentences.
    pub text: String,
    /// The program's own pool in which the memory lies. `None` for malloc's heap and for mappings.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pool: Option<String>,
    /// The sampling errors. `None` if the figures are exact.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) errors: Option<Errors>,
    #[serde(skip)]
    pub(crate) cause: Option<Cause>,
}

/// The kinds of finding.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Kind {
    /// A site's live blocks or mappings keep rising.
    Growing,
    /// Free memory shares its pages with live blocks.
    Pinned,
    /// Freed blocks wait in glibc's per-thread caches or fastbins.
    Cached,
    /// The allocator keeps whole free pages in RAM.
    Releasable,
    /// Blocks take much more than they asked for.
    Rounding,
    /// The program maps much memory itself.
    Mappings,
    /// Much of RSS is shared memory.
    Shared,
    /// The stacks of threads are large or many.
    Stacks,
    /// Huge pages keep memory in RAM that the program never wrote to.
    HugePages,
    /// A forked child has copied pages that it shared with its parent.
    Copied,
    /// The peak is a buffer that is being copied into a larger one.
    Doubling,
    /// A request failed in an embedded heap that had too few free bytes.
    HeapFull,
    /// A request failed in an embedded heap that had no hole large enough.
    HeapFragmented,
    /// Much of RSS lies outside the heap, and the trace does not say where.
    Unexplained,
}

/// Why free memory has built up, where that is known.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// Threads take turns, each in its own arena.
    Arenas,
    /// Aligned requests do not fit the holes.
    Aligned,
}

impl Kind {
    /// The name that JSON uses, such as `huge_pages`.
    pub fn name(self) -> String {
        serde_json::to_value(self)
            .ok()
            .and_then(|it| it.as_str().map(String::from))
            .unwrap_or_default()
    }
}

impl Finding {
    fn new(kind: Kind, bytes: u64, site: Option<Site>, text: String) -> Finding {
        Finding { kind, bytes, site, text, pool: None, errors: None, cause: None }
    }

    fn in_pool(self, name: Option<&str>) -> Finding {
        Finding { pool: name.map(String::from), ..self }
    }

    /// The trouble to search remedies for. `None` if no allocator or setting could cure it.
    pub(crate) fn trouble(&self) -> Option<Trouble> {
        match self.kind {
            _ if self.pool.is_some() => None,
            Kind::Pinned => Some(Trouble::Pinned),
            Kind::Releasable => Some(Trouble::Releasable),
            Kind::Cached => Some(Trouble::Cached),
            Kind::Rounding => Some(Trouble::Rounding),
            Kind::HugePages => Some(Trouble::HugePages),
            _ => None,
        }
    }

    /// Whether `analyze why` searches for a cure for this finding.
    pub(crate) fn is_the_allocators(&self) -> bool {
        self.trouble().is_some()
    }

    /// The bytes as text, with their error if they are an estimate: `5 MiB ± 1 MiB`.
    pub(crate) fn amount(&self) -> String {
        within(self.bytes, self.errors.map_or(0, |errors| errors.bytes), bytes)
    }

    /// The figure that findings are ranked by. Growth counts for more than its bytes because it
    /// will go on. Mappings and shared memory count for less because they are probably in use.
    pub(crate) fn importance(&self) -> u64 {
        match self.kind {
            Kind::HeapFull | Kind::HeapFragmented => u64::MAX,
            Kind::Growing => self.bytes.saturating_mul(4),
            Kind::Mappings | Kind::Shared => self.bytes / 2,
            _ => self.bytes,
        }
    }
}

pub(crate) fn find(evidence: &Evidence) -> Result<Vec<Finding>> {
    let mut findings = Vec::from_iter(failure::find(evidence));
    findings.extend(free_memory::find(evidence)?);
    findings.extend(rounding::find(evidence));
    match &evidence.measured {
        Some(measured) => {
            findings.extend(growth::rising(evidence, measured));
            findings.extend(growth::doubling(evidence, measured));
            findings.extend(pools::find(evidence, measured.account));
            findings.extend(outside::find(evidence, measured.account));
        }
        None => findings.extend(estimate::outside_heap(evidence)),
    }
    Gauge::new(evidence).inspect(|gauge| gauge.mark(&mut findings));
    findings.sort_by_key(|finding| Reverse(finding.importance()));
    remarks::add(&mut findings, evidence.symbols);
    Ok(findings)
}

/// The heap's free memory, if it would be a finding but the program soon uses it again.
pub(crate) fn reused_bytes(evidence: &Evidence) -> Option<u64> {
    free_memory::Case::of(evidence).filter(|case| case.is_reused())?;
    let parts = &evidence.current()?.account.memory.parts;
    evidence.matters(parts.free(), parts.live).then(|| parts.free())
}
